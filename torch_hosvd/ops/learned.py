"""The learned rule for shrinking a core: one small layer that reads the energies around each value."""

from typing import NamedTuple

import torch
from torch import Tensor

# The stored weights were trained with these values.
UNITS = 16  # in the hidden layer
LEAST_ENERGY, MOST_ENERGY = 0.1, 1e4  # in noise variances; they bound the logarithms that it reads
REACH = 8.0  # a gain acts on at most this many sigmas, so strong signal cannot be distorted


class RuleWeights(NamedTuple):
    """The parameters of :func:`learned_shrinkage`.

    Those that start with 2 have one set for the leading channel and one for all others. There are
    ``E`` energies: 2 without a pilot and 4 with one. ``U`` is ``UNITS``.

    Attributes:
        inputs: ``(2, 4, E, U)``, for the energies of a coefficient; their means over the members;
            their means over the patch; and the second's mean over the patch, which reflects the noise.
        by_rank: ``(2, K, U)``, an embedding of a coefficient's index along the group mode.
        by_place: ``(2, p·p, U)``, an embedding of its index within the patch.
        grey: ``(U,)``, a bias for images of one channel.
        outputs: ``(2, U, 2)``, to the two gains.
        offsets: ``(2, 2)``, their biases.
        by_context: ``(2, N, p·p, U)``, what each of ``N`` conditioning features adds to ``by_place``.
    """

    inputs: Tensor
    by_rank: Tensor
    by_place: Tensor
    grey: Tensor
    outputs: Tensor
    offsets: Tensor
    by_context: Tensor


def learned_shrinkage(
    core: Tensor,
    pilot: Tensor | None,
    mask: Tensor,
    w: RuleWeights,
    conditioning: Tensor | None = None,
) -> Tensor:
    """Shrink ``(G, K, C, p, p)`` cores of unit noise, whose factors are sorted.

    With ``a`` the noisy coefficient, ``b`` the pilot's (``a`` without one) and gains ``g``, the new
    coefficient is ``b·(1 + g₀) + (a − b)·g₁``, while ``b`` and ``a − b`` are within ``REACH``.
    ``conditioning``, ``(G, C, N)``, describes each group's noise. Zeros are the same as none.
    """
    a = core.flatten(3).movedim(2, 0)  # (C, G, K, p·p)
    b = a if pilot is None else pilot.flatten(3).movedim(2, 0)
    parts = [b] if pilot is None else [b, a, a - b]
    energy = torch.stack(parts).square()  # (E − 1, C, G, K, p·p)
    count = mask.sum(1).view(-1, 1, 1)
    means = [energy, energy.sum(3, keepdim=True) / count, energy.mean(4, keepdim=True)]
    logs = [0.5 * (mean.clamp_max(MOST_ENERGY) + LEAST_ENERGY).log() for mean in means]
    logs.append(logs[1].mean(4, keepdim=True))

    leading = [log.narrow(1, 0, 1) for log in logs]
    by_kind = (
        (None, None) if conditioning is None else conditioning.movedim(1, 0).split([1, len(a) - 1])
    )
    gains = _gains(leading, by_kind[0], w, 0, w.grey * (len(a) == 1))
    if len(a) > 1:  # the other channels also read the leading one's first energy
        others = [log.narrow(1, 1, len(a) - 1) for log in logs]
        others = [
            torch.cat([other, lead.narrow(0, 0, 1).expand(1, *other.shape[1:])])
            for other, lead in zip(others, leading, strict=True)
        ]
        gains = torch.cat([gains, _gains(others, by_kind[1], w, 1, None)], dim=1)

    shrunk = a + gains.select(0, 0) * b.clamp(-REACH, REACH)
    if pilot is not None:
        shrunk = shrunk + (gains.select(0, 1) - 1) * (a - b).clamp(-REACH, REACH)
    return shrunk.movedim(0, 2).reshape(core.shape)


def _gains(
    logs: list[Tensor], conditioning: Tensor | None, w: RuleWeights, kind: int, bias: Tensor | None
) -> Tensor:
    """The two gains, ``(2, C, G, K, p·p)``, of one kind of channel."""
    inputs = w.inputs.select(0, kind).narrow(1, 0, len(logs[0])).unbind(0)
    pointwise, along, across, overall = map(_layer, logs, inputs)  # (U, C, G, K or 1, p·p or 1)
    by_place = along + w.by_place.select(0, kind).mT.view(UNITS, 1, 1, 1, -1)
    if conditioning is not None:
        embedding = w.by_context.select(0, kind)
        by_place = by_place + torch.einsum("cgn,npu->ucgp", conditioning, embedding).unsqueeze(3)
    by_rank = across + overall + w.by_rank.select(0, kind).mT.view(UNITS, 1, 1, -1, 1)
    if bias is not None:
        by_rank = by_rank + bias.view(UNITS, 1, 1, 1, 1)
    hidden = pointwise.add_(by_place).add_(by_rank).relu_()
    return _layer(hidden, w.outputs.select(0, kind)) + w.offsets.select(0, kind).view(2, 1, 1, 1, 1)


def _layer(x: Tensor, weight: Tensor) -> Tensor:
    """Map the first dimension by an ``(inputs, outputs)`` matrix."""
    product = weight.mT @ x.flatten(1)
    # Not a view to autograd, which would copy the whole gradient for each change made in place.
    return torch.ops.aten._unsafe_view(product, (len(product), *x.shape[1:]))
