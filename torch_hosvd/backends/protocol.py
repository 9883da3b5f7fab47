"""The settings and tensors that a stage hands to a back end."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_hosvd.ops import Groups
from torch_hosvd.tiling import Sums

KERNEL_RULES = "hard", "wiener", "adaptive", "learned"  # in the order that kernels number them


class Twin(NamedTuple):
    """The compiled counterpart of a rule: a name from ``KERNEL_RULES``, and the rule's parameters."""

    name: str
    parameters: tuple[Any, ...] = ()


class Filter(NamedTuple):
    """How a stage filters its groups, which is the same in all its tiles.

    Attributes:
        shrink: The rule in plain torch: see ``Rule.shrink``.
        twin: The rule for the kernels, if they implement it.
        window: ``(p, p)``, the weights of a patch's pixels in the aggregation.
        priors: Extra columns for each mode's unfolding: see ``ops.group_factors``.
        max_mean: How much of a group tensor's mean stays in it, in units of sigma.
        basis: Maps group tensors and their mask to fixed factors, in place of the HOSVD's.
    """

    shrink: Callable[..., tuple[Tensor, Tensor]]
    twin: Twin | None
    window: Tensor
    priors: Sequence[Tensor] | None
    max_mean: float
    basis: Callable[[Tensor, Tensor], Sequence[Tensor]] | None


class GroupShape(NamedTuple):
    """``K`` and ``C`` of a stage's group tensors, and whether the stage has a pilot."""

    members: int
    channels: int
    guided: bool


class Crop(NamedTuple):
    """One tile's pixels and groups.

    Attributes:
        noisy: ``(B, C, H, W)``, the pixels to filter.
        pilot: ``(B, C, H, W)``, an earlier estimate, which then gives the factors.
        groups: ``(B, G, K)`` positions within these pixels, and their mask.
        level: ``(B, G, 1 or C)``, the noise level at each reference, unless it is 1 everywhere.
        conditioning: ``(B, G, C, N)``, further features of the noise there, for a learned rule.
    """

    noisy: Tensor
    pilot: Tensor | None
    groups: Groups
    level: Tensor | None
    conditioning: Tensor | None = None


class Adjoint(NamedTuple):
    """A filter's backward pass, with its matches and factors held fixed.

    Attributes:
        parameters: The rule's packed parameters and its window, still attached to autograd's graph.
        run: Maps a crop and the gradient of its sums to the gradients of the noisy pixels, the pilot,
            the level and ``parameters``. If its third argument is false, only the first two are computed.
    """

    parameters: tuple[Tensor, ...]
    run: Callable[[Crop, Sums, bool], tuple[Tensor | None, ...]]
