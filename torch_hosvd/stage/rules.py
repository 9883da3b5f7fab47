"""Rules for shrinking a core and weighing the patches that come of it."""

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
        """What to expect of the factors of images ``like`` this: see ``ops.group_factors``."""
        return None

    def twin(self) -> Twin | None:
        """The rule as the compiled kernels know it. Without one, its stage filters in plain torch."""
        return None


@dataclass(frozen=True)
class HardThreshold(Rule):
    """Zero what lies below ``scale·√(2 ln n)``, with ``n`` the stack's size without its padding."""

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
    """Scale each coefficient by the share of signal in it, as the pilot shows."""

    def shrink(
        self, core: Tensor, pilot_core: Tensor | None, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        shrunk = ops.wiener(core, core if pilot_core is None else pilot_core)
        return shrunk, core.new_ones(len(core), 1)

    def twin(self) -> Twin:

        return Twin("wiener")
