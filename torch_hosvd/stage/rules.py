"""Rules for shrinking a core and weighting the patches that are rebuilt from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.backends.protocol import Twin


class Rule:
    """What the stage needs from a way of shrinking. Cores are in units of sigma."""

    #: About how many floats it holds per coefficient, to size the torch path's tiles.
    footprint = 4

    def shrink(
        self, core: Tensor, pilot_core: Tensor | None, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Map ``(G, K, C, p, p)`` cores to the new core and ``(G, K)`` or ``(G, 1)`` weights."""
        raise NotImplementedError

    def window(self, patch_size: int, like: Tensor) -> Tensor:
        """The ``(p, p)`` weights of a patch's pixels in the aggregation."""
        return like.new_ones(patch_size, patch_size)

    def priors(self, like: Tensor) -> list[Tensor] | None:
        """Priors on the factors, for images such as ``like``: see ``ops.group_factors``."""
        return None

    def twin(self) -> Twin | None:
        """The rule as the compiled kernels know it. Without one, its stage filters in plain torch."""
        return None


@dataclass(frozen=True)
class HardThreshold(Rule):
    """Zero what lies below ``scale·√(2 ln n)``, with ``n`` the group tensor's size without padding."""

    scale: float = 1.0

    def shrink(
        self, core: Tensor, pilot_core: Tensor | None, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        count = mask.sum(1, keepdim=True).to(core.dtype) * core.shape[2:].numel()
        threshold = self.scale * (2 * count.log()).sqrt()
        return ops.hard_threshold(core, threshold.view(-1, 1, 1, 1, 1)), torch.ones_like(count)

    def twin(self) -> Twin:
        return Twin("hard", (self.scale,))


@dataclass(frozen=True)
class Wiener(Rule):
    """Scale each coefficient by ``c² / (c² + 1)``, where ``c`` is the pilot's coefficient."""

    def shrink(
        self, core: Tensor, pilot_core: Tensor | None, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        shrunk = ops.wiener(core, core if pilot_core is None else pilot_core)
        return shrunk, core.new_ones(core.shape[0], 1)

    def twin(self) -> Twin:
        return Twin("wiener")
