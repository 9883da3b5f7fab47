"""The mixture and its file."""

import math
import os

import torch
from torch import Tensor, nn

from torch_hosvd import weights as files
from torch_hosvd.gmm.low_rank import LowRank, chunk_size
from torch_hosvd.ops.checks import check_integer, check_positive

FORMAT, FORMAT_VERSION = "patch-gmm", 2


class PatchGMM(nn.Module):
    """A mixture of ``K`` Gaussians with full covariances, over vectors of ``D`` values.

    The shipped priors describe flattened grey patches of images in [0, 1], each less its own mean.
    Every method takes ``(..., D)`` patches and the ``sigma`` of the white noise on them, which
    widens each covariance to ``Σ + σ²I``.

    Args:
        weights: ``(K,)``, each component's share.
        means: ``(K, D)``.
        scale_tril: ``(K, D, D)``, the lower Cholesky factors of the covariances, which keep them
            positive definite whatever the rounding.

    Example:
        >>> means = torch.tensor([[0.0, 0.0], [5.0, 5.0]])
        >>> prior = PatchGMM(torch.tensor([0.5, 0.5]), means, torch.eye(2).repeat(2, 1, 1))
        >>> prior.assign(torch.tensor([[4.0, 6.0], [1.0, 0.0]]), sigma=0.5)
        tensor([1, 0])
    """

    weights: Tensor
    means: Tensor
    scale_tril: Tensor

    def __init__(self, weights: Tensor, means: Tensor, scale_tril: Tensor) -> None:
        super().__init__()
        if (
            means.ndim != 2
            or weights.shape != means.shape[:1]
            or scale_tril.shape != (*means.shape, means.shape[1])
        ):
            shapes = ", ".join(str(tuple(t.shape)) for t in (weights, means, scale_tril))
            raise ValueError(
                f"weights, means and scale_tril must be (K,), (K, D) and (K, D, D), not {shapes}."
            )
        self.register_buffer("weights", weights)
        self.register_buffer("means", means)
        self.register_buffer("scale_tril", scale_tril)

    @property
    def covariances(self) -> Tensor:
        """``(K, D, D)``."""
        return self.scale_tril @ self.scale_tril.mT

    @property
    def patch_size(self) -> int:
        """The side of its patches."""
        side = math.isqrt(self.means.shape[1])
        if side * side != self.means.shape[1]:
            raise ValueError(
                f"This mixture is over {self.means.shape[1]} values, which make no square patch. "
                "Fit it to images."
            )
        return side

    def forward(self, patches: Tensor, sigma: float = 0.0) -> Tensor:
        """The log of each component's weight times its density: ``(..., K)``."""
        check_positive("sigma", sigma, or_zero=True)
        count, size = self.means.shape
        if patches.shape[-1:] != (size,) or not patches.is_floating_point():
            raise ValueError(
                f"This prior takes floating patches of {size} values, as (..., {size}), but these "
                f"are {patches.dtype} {tuple(patches.shape)}. Flatten them, or use a prior of "
                "their patch size."
            )
        rows = patches.reshape(-1, size).to(torch.promote_types(patches.dtype, torch.float32))
        matrix, offset, constant = (part.to(rows) for part in self._whitening(sigma))
        chunk = chunk_size(rows, count * size)
        lengths = [
            torch.linalg.vector_norm(torch.addmm(offset, part, matrix).view(-1, count, size), dim=2)
            for part in rows.split(chunk)
        ]
        return (constant - torch.cat(lengths).square() / 2).view(*patches.shape[:-1], count)

    def log_likelihood(self, patches: Tensor, sigma: float = 0.0) -> Tensor:
        """The log of the mixture's density at each patch: ``(...)``."""
        return self(patches, sigma).logsumexp(-1)

    def posterior(self, patches: Tensor, sigma: float = 0.0) -> Tensor:
        """The probability that each component made each patch: ``(..., K)``."""
        return self(patches, sigma).softmax(-1)

    def assign(self, patches: Tensor, sigma: float = 0.0) -> Tensor:
        """Each patch's most likely component: ``(...)``."""
        return self(patches, sigma).argmax(-1)

    def save(self, path: str | os.PathLike[str], *, rank: int | None = None) -> None:
        """Write it as a safetensors file, whole or not at all.

        With a ``rank``, each covariance keeps that many directions, in half precision, and the mean
        variance of the others. Without one nothing is lost, and every release reads the file.
        """
        if rank is None:
            files.save(path, FORMAT, 1, self.state_dict())
            return
        check_integer("rank", rank)
        low_rank = LowRank.of(self, rank)
        scales = low_rank.directions.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
        low_rank = low_rank._replace(directions=(low_rank.directions / scales).half())
        files.save(path, FORMAT, FORMAT_VERSION, low_rank._asdict() | {"scales": scales})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "PatchGMM":
        """Read a file from :meth:`save` or ``torch-hosvd train-gmm``."""
        tensors, _, version = files.load(path, FORMAT, FORMAT_VERSION)
        if version == 1:
            return cls(**tensors)
        tensors["directions"] = tensors["directions"] * tensors.pop("scales")
        low_rank = LowRank(**tensors)
        scale_tril = torch.linalg.cholesky(low_rank.covariances()).float().contiguous()
        return cls(low_rank.weights, low_rank.means, scale_tril)

    @classmethod
    def shipped(cls, patch_size: int = 7) -> "PatchGMM":
        """The prior that comes with the package, for patches of side 7 or 9."""
        if patch_size not in (7, 9):
            raise ValueError(
                f"No prior is shipped for patch_size={patch_size!r}. Choose 7 or 9, or make one "
                f"with torch-hosvd train-gmm FOLDER --patch-size {patch_size}."
            )
        return cls.load(files.FOLDER / f"gmm-{patch_size}.safetensors")

    def extra_repr(self) -> str:
        return "components={}, values={}".format(*self.means.shape)

    def _whitening(self, sigma: float) -> tuple[Tensor, Tensor, Tensor]:
        """One affine map that whitens a patch for all components, and their log constants."""
        size = self.means.shape[1]
        scale = self.scale_tril.cpu() if self.scale_tril.is_mps else self.scale_tril
        scale = scale.double()  # the variances of a component span six orders of magnitude
        identity = torch.eye(size, dtype=scale.dtype, device=scale.device)
        if sigma:
            scale = torch.linalg.cholesky(scale @ scale.mT + sigma**2 * identity)
        inverse = torch.linalg.solve_triangular(scale, identity, upper=False)
        offset = -(inverse @ self.means.to(scale.device).double().unsqueeze(2)).flatten()
        volume = scale.diagonal(dim1=1, dim2=2).log().sum(1) + size / 2 * math.log(2 * math.pi)
        return inverse.flatten(0, 1).T, offset, self.weights.to(scale.device).log() - volume
