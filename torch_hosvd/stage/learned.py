"""The learned rule: its parameters, its aggregation weights and its priors."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_hosvd.backends.protocol import Twin
from torch_hosvd.ops import dct_basis, send
from torch_hosvd.ops.learned import UNITS, RuleWeights, learned_shrinkage
from torch_hosvd.stage.rules import Rule


class LearnedRule(nn.Module, Rule):
    """:func:`learned_shrinkage` with a learned window and a learned weight for each rank.

    Args:
        patch_size: The side of the patches that it is made for.
        group_size: Their number in a group.
        guided: Whether its stage has a pilot.
        prior: The strength of the priors on the channel and on the spatial factors.
        context: The number of conditioning features for each group and channel.
    """

    footprint = 3 * UNITS

    def __init__(
        self,
        patch_size: int,
        group_size: int,
        guided: bool,
        prior: Sequence[float],
        context: int = 0,
    ) -> None:
        super().__init__()
        self.prior = prior
        self.inputs = nn.Parameter(torch.zeros(2, 4, 4 if guided else 2, UNITS))
        self.by_rank = nn.Parameter(torch.zeros(2, group_size, UNITS))
        self.by_place = nn.Parameter(torch.zeros(2, patch_size**2, UNITS))
        self.grey = nn.Parameter(torch.zeros(UNITS))
        self.outputs = nn.Parameter(torch.zeros(2, UNITS, 2))
        self.offsets = nn.Parameter(torch.zeros(2, 2))
        self.log_window = nn.Parameter(torch.zeros(patch_size, patch_size))
        self.log_weights = nn.Parameter(torch.zeros(group_size))
        if context:
            self.by_context = nn.Parameter(torch.zeros(2, context, patch_size**2, UNITS))

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator) -> None:
        """Set the starting point of training from scratch."""
        for parameter in self.parameters():
            parameter.zero_()
        self.inputs.normal_(0, 0.3, generator=generator)
        self.by_rank.add_(torch.linspace(-0.5, 1.0, UNITS, device=self.by_rank.device))

    def moved(self, offsets: "LearnedRule", share: float) -> "LearnedRule":
        """The rule whose parameters are these plus ``share`` times another's, with gradients to both."""
        moved = copy.copy(self)
        # A replica of nn.DataParallel holds its parameters as attributes.
        tensors = {k: v for k, v in (vars(self) | self._parameters).items() if torch.is_tensor(v)}
        for name in (*tensors, "_is_replica"):
            vars(moved).pop(name, None)
        moved._parameters = {
            name: tensor.add(getattr(offsets, name), alpha=share)  # type: ignore[misc]
            for name, tensor in tensors.items()
        }
        return moved

    def shrink(
        self,
        core: Tensor,
        pilot_core: Tensor | None,
        mask: Tensor,
        conditioning: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        weights = RuleWeights(*(weight.to(core) for weight in self._weights()))
        shrunk = learned_shrinkage(core, pilot_core, mask, weights, conditioning)
        return shrunk, self._rank_weights(core.dtype).to(core).expand(mask.shape)

    def window(self, patch_size: int, like: Tensor) -> Tensor:
        return self.log_window.to(like).exp()

    def priors(self, like: Tensor) -> list[Tensor]:
        """Expect the leading channel to be the strongest, and patches to be smooth.

        Noise alone moves the eigenvalues of a Gram matrix by about the square root of the group
        tensor's size, so the priors' strengths are given in that unit.
        """
        members, channels, p = len(self.log_weights), like.shape[1], len(self.log_window)
        channel, space = (s * math.sqrt(members * channels * p * p) for s in self.prior)
        index = torch.arange(max(p, channels), dtype=like.dtype, device="cpu")  # saves GPU launches
        places = index.narrow(0, 0, p)
        smooth = dct_basis(p, index) * (space / (1 + places)).sqrt()
        leading = torch.diag_embed((channel / (1 + index.narrow(0, 0, channels)).square()).sqrt())
        leading, smooth = send(leading, like.device), send(smooth, like.device)
        return [like.new_zeros(members, 0), leading, smooth, smooth]

    def twin(self) -> Twin:
        return Twin("learned", (self._weights(), self._rank_weights(torch.float32)))

    def _rank_weights(self, dtype: torch.dtype) -> Tensor:
        """``(K,)``, normalised, or their common factor would get a gradient of rounding errors."""
        logs = self.log_weights.to(dtype)
        return (logs - logs.mean()).exp()

    def _weights(self) -> RuleWeights:
        empty = self.by_place.new_zeros(2, 0, *self.by_place.shape[1:])
        return RuleWeights(*(getattr(self, name, empty) for name in RuleWeights._fields))
