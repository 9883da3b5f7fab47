"""The learned rule for shrinking a core: one small layer that reads the energies around each value."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

UNITS = 16
LEAST_ENERGY, MOST_ENERGY = 0.1, 1e4
REACH = 8.0  # a gain acts on at most this many noise levels, so strong signal cannot be distorted


class RuleWeights(NamedTuple):
    """The parameters of :func:`learned_shrinkage`.

    Those that start with 2 have one set for the leading channel and one for all others. There are
    ``E`` energies: 2 without a pilot and 4 with one. ``U`` is ``UNITS``.

    Attributes:
        inputs: ``(2, 4, E, U)``, for the energies of a coefficient; their means along the stack;
            their means over the slice; and the second's mean over all places, which gauges the noise.
        by_rank: ``(2, K, U)``, an embedding of the index along the stack.
        by_place: ``(2, p·p, U)``, an embedding of the index within the slice.
        grey: ``(U,)``, a bias for images of one channel.
        outputs: ``(2, U, 2)``, to the two gains.
        offsets: ``(2, 2)``, their biases.
    """

    inputs: Tensor
    by_rank: Tensor
    by_place: Tensor
    grey: Tensor
    outputs: Tensor
    offsets: Tensor


def learned_shrinkage(core: Tensor, pilot: Tensor | None, mask: Tensor, w: RuleWeights) -> Tensor:
    """Shrink ``(G, K, C, p, p)`` cores of unit noise, whose factors are sorted.

    With ``a`` the noisy coefficient, ``b`` the pilot's (``a`` without one) and gains ``g``, the new
    coefficient is ``b·(1 + g₀) + (a − b)·g₁``, while ``b`` and ``a − b`` are within ``REACH``.
    """
    a = core.flatten(3).movedim(2, 0)  # (C, G, K, p·p)
    b = a if pilot is None else pilot.flatten(3).movedim(2, 0)
    parts = [b] if pilot is None else [b, a, a - b]
    energy = torch.stack(parts, dim=-1).square()  # (C, G, K, p·p, E − 1)
    count = mask.sum(1).view(-1, 1, 1, 1)
    levels = [energy, energy.sum(2, keepdim=True) / count, energy.mean(3, keepdim=True)]
    levels = [0.5 * (level.clamp_max(MOST_ENERGY) + LEAST_ENERGY).log() for level in levels]
    levels.append(levels[1].mean(3, keepdim=True))

    leading = [level.narrow(0, 0, 1) for level in levels]
    gains = _gains(leading, w, 0, w.grey if len(a) == 1 else None)
    if len(a) > 1:  # the other channels also read the leading one's first energy
        others = [level.narrow(0, 1, len(a) - 1) for level in levels]
        others = [
            torch.cat([own, lead.narrow(-1, 0, 1).expand(*own.shape[:-1], 1)], dim=-1)
            for own, lead in zip(others, leading, strict=True)
        ]
        gains = torch.cat([gains, _gains(others, w, 1, None)], dim=1)

    shrunk = a + gains.select(0, 0) * b.clamp(-REACH, REACH)
    if pilot is not None:
        shrunk = shrunk + (gains.select(0, 1) - 1) * (a - b).clamp(-REACH, REACH)
    return shrunk.movedim(0, 2).reshape(core.shape)


def _gains(levels: list[Tensor], w: RuleWeights, kind: int, bias: Tensor | None) -> Tensor:
    """The two gains, ``(2, C, G, K, p·p)``, of one kind of channel."""
    own, along, across, gauge = levels
    inputs = w.inputs.select(0, kind).narrow(1, 0, own.shape[-1]).unbind(0)
    by_place = along @ inputs[1] + w.by_place.select(0, kind)
    by_rank = across @ inputs[2] + gauge @ inputs[3] + w.by_rank.select(0, kind).unsqueeze(1)
    if bias is not None:
        by_rank = by_rank + bias
    hidden = (by_place + by_rank).view(-1, UNITS)
    hidden = F.relu_(hidden.addmm_(own.reshape(len(hidden), -1), inputs[0]))
    gains = torch.addmm(w.offsets.select(0, kind).unsqueeze(1), w.outputs.select(0, kind).mT, hidden.mT)
    return gains.view(2, *own.shape[:-1])
