"""The steps of EM. Mixtures are in float64 here, and each step returns a new one.

The SGD steps differentiate in each component's own whitened coordinates. There every direction has
the same curvature, so plain SGD with one rate serves flat patches and sharp edges alike.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor, distributed
from torch.nn import functional as F

from torch_hosvd.gmm import kmeans
from torch_hosvd.gmm.mixture import PatchGMM

FLOOR = 1e-6  # added to each variance: about that of rounding to 8 bits, on the [0, 1] scale
NEGLIGIBLE = 1e-6  # a smaller posterior is left out of the sums
DEAD = 0.01  # a component with less than this part of an even share is started again


class Moments(NamedTuple):
    """Each component's soft count, and the mean and covariance of its patches."""

    counts: Tensor
    means: Tensor
    covariances: Tensor


def rank_and_count() -> tuple[int, int]:
    """This process's rank, and the number of processes that train together."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def initial(sample: Tensor, components: int, generator: torch.Generator) -> PatchGMM:
    """Start from the k-means clusters of a sample, shrunk a little towards their pooled covariance."""
    sample, size = sample.double(), sample.shape[1]
    centres = kmeans.refine(sample, kmeans.spread_centres(sample, components, generator), 10)
    members = F.one_hot(kmeans.squared_distances(sample, centres).argmin(1), components)
    counts, means, covariances = _moments(_sums(sample, members.double()))
    scatter = counts.view(-1, 1, 1) * covariances
    blend = (scatter + size * scatter.sum(0) / len(sample)) / (counts.view(-1, 1, 1) + size)
    return closed_form(Moments(counts + 1, means, blend))


def expectation(mixture: PatchGMM, chunks: Iterable[Tensor]) -> Moments:
    """The E-step, over the chunks of all processes."""
    count, size = mixture.means.shape
    sums = mixture.means.new_zeros(count, size + 1, size + 1)
    for chunk in chunks:
        sums += _sums(chunk, mixture.posterior(chunk))
    return _moments(_over_ranks(sums))


def closed_form(moments: Moments) -> PatchGMM:
    """The M-step of classical EM."""
    counts, means, covariances = moments
    return PatchGMM(counts / counts.sum(), means, torch.linalg.cholesky(covariances))


def likelihood_step(mixture: PatchGMM, moments: Moments, rate: float) -> PatchGMM:
    """One step of SGD on the expected negative log-likelihood of a batch."""
    counts, size = moments.counts, mixture.means.shape[1]
    inverse = _inverse(mixture.scale_tril)
    centres = (inverse @ (moments.means - mixture.means).unsqueeze(2)).squeeze(2)
    spreads = inverse @ moments.covariances @ inverse.mT

    def loss(log_weights: Tensor, shift: Tensor, stretch: Tensor) -> Tensor:
        gaps = (centres - shift).unsqueeze(2)
        squares = ((stretch @ (spreads + gaps * gaps.mT)) * stretch).sum((1, 2))
        return counts @ (squares / 2 - _log_determinant(stretch) - log_weights)

    return _descend(mixture, _gradients(mixture, loss), counts, size, rate)


def cross_entropy_step(mixture: PatchGMM, patches: Tensor, rate: float) -> PatchGMM:
    """One step of SGD on the paper's loss, between the E-step's assignment and the posterior."""
    members = F.one_hot(mixture.assign(patches), len(mixture.weights)).to(patches.dtype)
    inverse = _inverse(mixture.scale_tril)

    def loss(log_weights: Tensor, shift: Tensor, stretch: Tensor) -> Tensor:
        whitening = stretch @ inverse
        offset = whitening @ mixture.means.unsqueeze(2) + stretch @ shift.unsqueeze(2)
        white = F.linear(
            patches, whitening.flatten(0, 1).to(patches), -offset.flatten().to(patches)
        )
        squares = white.unflatten(1, shift.shape).square().sum(2)
        scores = (log_weights + _log_determinant(whitening)).to(patches) - squares / 2
        posterior = scores.log_softmax(1).clamp_min(-30).exp()  # smaller ones slow the CPU down
        return F.binary_cross_entropy(posterior, members, reduction="sum")

    gradients = [_over_ranks(gradient) for gradient in _gradients(mixture, loss)]
    counts = _over_ranks(members.sum(0).double())
    return _descend(mixture, gradients, counts, mixture.means.shape[1], rate)


def revive(mixture: PatchGMM) -> PatchGMM:
    """Replace each dead component by half of the heaviest, cut across its longest axis."""
    weights, means, scale = (
        t.clone() for t in (mixture.weights, mixture.means, mixture.scale_tril)
    )
    for dead in (weights < DEAD / len(weights)).nonzero().flatten().tolist():
        donor = int(weights.argmax())
        variances, axes = torch.linalg.eigh(scale[donor] @ scale[donor].T)
        step = axes[:, -1] * variances[-1].sqrt() / 2
        weights[dead] = weights[donor] = (weights[dead] + weights[donor]) / 2
        means[dead], means[donor] = means[donor] + step, means[donor] - step
        scale[dead] = scale[donor]
    return PatchGMM(weights, means, scale)


def _gradients(mixture: PatchGMM, loss: Callable[[Tensor, Tensor, Tensor], Tensor]) -> list[Tensor]:
    """Back-propagate to a change of the log weights, the means and the shapes, at no change."""
    with torch.enable_grad():
        parts = (mixture.weights, mixture.means, mixture.scale_tril)
        logits, shift, shape = changes = [torch.zeros_like(t, requires_grad=True) for t in parts]
        log_weights = (mixture.weights.log() + logits).log_softmax(0)
        return list(torch.autograd.grad(loss(log_weights, shift, _triangle(shape)), changes))


def _descend(
    mixture: PatchGMM, gradients: list[Tensor], counts: Tensor, size: int, rate: float
) -> PatchGMM:
    """Step each component by its mean gradient: damped if it has few patches, and clipped in norm."""
    effective_counts = torch.maximum(counts, mixture.weights * counts.sum())
    logits = -rate * gradients[0] / (effective_counts + 1)
    shift, shape = (
        (-rate * gradient.flatten(1) / (effective_counts + size).unsqueeze(1))
        .renorm(2, 0, 1)
        .view_as(gradient)
        for gradient in gradients[1:]
    )
    return PatchGMM(
        (mixture.weights.log() + logits.clamp(-1, 1)).softmax(0),
        mixture.means + (mixture.scale_tril @ shift.unsqueeze(2)).squeeze(2),
        mixture.scale_tril @ _inverse(_triangle(shape)),
    )


def _triangle(shape: Tensor) -> Tensor:
    """A lower triangle with a positive diagonal, the identity at zero. √2 evens the curvature."""
    return shape.tril(-1) + torch.diag_embed((shape.diagonal(dim1=1, dim2=2) / math.sqrt(2)).exp())


def _inverse(triangle: Tensor) -> Tensor:
    identity = torch.eye(triangle.shape[1]).to(triangle)
    return torch.linalg.solve_triangular(triangle, identity, upper=False)


def _log_determinant(triangle: Tensor) -> Tensor:
    return triangle.diagonal(dim1=1, dim2=2).log().sum(1)


def _sums(patches: Tensor, posterior: Tensor) -> Tensor:
    """Each component's weighted sum of ``vvᵀ``, where ``v`` is a patch followed by a 1."""
    component, patch = (posterior.T > NEGLIGIBLE).nonzero().T
    rows = F.pad(patches.double(), (0, 1), value=1.0)[patch]
    rows *= posterior[patch, component].double().sqrt().unsqueeze(1)
    lengths = component.bincount(minlength=posterior.shape[1]).tolist()
    return torch.stack([part.T @ part for part in rows.split(lengths)])


def _moments(sums: Tensor) -> Moments:
    counts = sums[:, -1, -1] + 1e-12
    averages = sums / counts.view(-1, 1, 1)
    means = averages[:, -1, :-1]
    covariances = averages[:, :-1, :-1] - means.unsqueeze(2) * means.unsqueeze(1)
    return Moments(counts, means, covariances + FLOOR * torch.eye(means.shape[1]).to(means))


def _over_ranks(total: Tensor) -> Tensor:
    if rank_and_count()[1] > 1:
        total = total.contiguous()
        distributed.all_reduce(total)
    return total
