"""PCA with local pixel grouping."""

from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops.checks import check_choice, check_patches
from torch_hosvd.papers.filters import filter_patches, references, similar_patches
from torch_hosvd.stage import Nearest
from torch_hosvd.tiling import Tile

SECOND_SIGMA = 0.36  # the authors' program scales its estimate of the remaining noise by this


class LPGPCA(Denoiser):
    """Wiener-filter each patch in the principal axes of the patches nearest to it, twice over.

    The method of Zhang, Dong, Zhang and Shi (Pattern Recognition 2010), with the settings of their
    program. Each opponent channel is denoised alone.

    Args:
        patch_size: The side of a patch. Time grows steeply with it.
        group_size: The patches in a group; several times ``patch_size²``.
        search_radius: How far from its reference a patch may lie.
        stride: The distance between references. The program has 1, or 2 in its fast profile.
        refine: Denoise the result again, at the sigma of the noise left in it (LPG-PCA2).
    """

    def __init__(
        self,
        patch_size: int = 7,
        group_size: int = 250,
        search_radius: int = 20,
        stride: int = 3,
        refine: bool = True,
    ) -> None:
        super().__init__()
        check_patches(patch_size, stride, group_size, search_radius)
        check_choice("refine", refine, (False, True))
        self.patch_size = patch_size
        self.group_size = group_size
        self.search_radius = search_radius
        self.stride = stride
        self.refine = refine

    def _channel_basis(self, noisy: Tensor) -> Tensor:
        return ops.opponent_basis(noisy)

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        planes = noisy.flatten(0, 1).unsqueeze(1)
        result = self._step(planes)
        if self.refine:
            removed = (planes - result).square().mean((2, 3), keepdim=True)
            sigma = SECOND_SIGMA * (1 - removed).abs().clamp_min(1e-4).sqrt()
            result = self._step(result / sigma) * sigma
        return result.reshape(noisy.shape)

    def _step(self, x: Tensor) -> Tensor:
        p, radius = self.patch_size, self.search_radius
        floats = 3 * self.group_size * p * p + 4 * p**4 + 4 * (2 * radius + 1) ** 2
        return filter_patches(
            self._change, x, size=p, stride=self.stride, halo=radius, floats=floats
        )

    def _change(self, tile: Tile, crop: Tensor) -> Tensor:
        members, mask = similar_patches(tile, crop, Nearest(self.group_size, self.search_radius))
        patches = references(tile, crop)
        members = members.flatten(2)  # (G, K, p²)
        is_member = mask.unsqueeze(1).to(crop.dtype)  # (G, 1, K)
        count = is_member.sum(2, keepdim=True)
        mean = is_member @ members / count
        members.sub_(mean).mul_(is_member.mT)
        axes = backends.choose(crop).factor(members.mT, None)
        variances = (members @ axes).square_().sum(1, keepdim=True) / count
        coefficients = (patches.flatten(2) - mean) @ axes
        return (-coefficients / variances.clamp_min(1) @ axes.mT).view(patches.shape)
