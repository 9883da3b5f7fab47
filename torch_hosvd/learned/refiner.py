"""A small U-Net that corrects a stage's estimate, given what the stage removed."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hosvd.backends import Backend
from torch_hosvd.learned.conditioning import CLIPPING, NOISE
from torch_hosvd.ops import box, halved
from torch_hosvd.ops.convolution import ABS, RELU, Epilogue
from torch_hosvd.ops.slots import SLOTS, in_slots, squashed

CELL = 8  # pixels along a side of the coarsest level's cell
_BANDS = 3
STACK_GAIN = 8  # scales the few weights for stacks, so that they learn as fast as the many others


class RefinerConfig(NamedTuple):
    """The features at a half, a quarter and an eighth of the resolution, and the blocks there.

    Attributes:
        blocks: At an eighth.
        middle_blocks: At a quarter, beyond the one on the way down and the one on the way up.
        fine_blocks: At a half, on the way up.
    """

    fine: int
    middle: int
    coarse: int
    blocks: int
    middle_blocks: int = 0
    fine_blocks: int = 0


class FeatureMaps(NamedTuple):
    """What one refiner hands on to the next, at a half and a quarter of the resolution."""

    fine: Tensor
    middle: Tensor


class Layer(nn.Module):
    """A convolution's weights, which the back end applies."""

    def __init__(
        self, inputs: int, outputs: int, side: int = 3, gain: float = 1.0, bias: bool = True
    ) -> None:
        super().__init__()
        self.gain = gain
        self.weight = nn.Parameter(torch.zeros(outputs, inputs, side, side))
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None

    def forward(self, x: Tensor, backend: Backend, **epilogue: Any) -> Tensor:
        """Convolve, with the fields of an ``Epilogue``. A side of 2 halves the size.

        Images with fewer channels use the leading weights.
        """
        weight = self.weight.narrow(1, 0, x.shape[1])
        bias = None if self.bias is None else self.bias.to(x)
        return backend.convolve(
            x, weight, 2 if weight.shape[-1] == 2 else 1, bias, Epilogue(**epilogue)
        )


class Block(nn.Module):
    """A residual pair of convolutions."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Layer(width, width), Layer(width, width, gain=0.3)

    def forward(self, x: Tensor, backend: Backend) -> Tensor:
        return self.second(self.first(x, backend, activation=RELU), backend, skip=x)


class Blocks(nn.ModuleList):
    """Blocks in a row."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__(Block(width) for _ in range(count))

    def forward(self, x: Tensor, backend: Backend) -> Tensor:
        for block in self:
            x = block(x, backend)
        return x


class Refiner(nn.Module):
    """A bank of linear filters, whose responses get their gains from a U-Net.

    It sees only differences, in units of the noise and squashed to a few of them. So it assumes no
    value range, leaves a constant area constant, and can run in bfloat16. It moves no pixel by more
    than 4 sigma.

    Args:
        config: Its widths and depth.
        before: The config of the refiner before it, whose result and features it then reads too.
        stacks: Whether it has weights for stacks, and more for volumes.
        compares: Whether it reads a third image, even with no refiner before it.
    """

    def __init__(
        self,
        config: RefinerConfig,
        before: RefinerConfig | None,
        stacks: bool = False,
        compares: bool = False,
    ) -> None:
        super().__init__()
        fine, middle, coarse, blocks, middle_blocks, fine_blocks = config
        pixels, bands = SLOTS * 4 * (3 if before or compares else 2), SLOTS * (_BANDS + CLIPPING)
        self.filters = Layer(pixels, fine, bias=False)
        self.wide_filters = Layer(bands, fine, 1, 0.3, bias=False)
        self.entry = Layer(pixels, fine)
        self.wide_entry = Layer(bands, middle, 3, 0.3, bias=False)
        self.context = Layer(SLOTS * NOISE, middle, 1, 0.5, bias=False)
        if before:
            self.carried_fine = Layer(before.fine, fine, 1, 0.3, bias=False)
            self.carried_middle = Layer(before.middle, middle, 1, 0.3, bias=False)
        self.fine = Layer(fine, fine)
        self.to_middle, self.falling = Layer(fine, middle, 2, 0.7), Block(middle)
        self.to_coarse = Layer(middle, coarse, 2, 0.7)
        self.coarse = Blocks(coarse, blocks)
        self.from_coarse, self.rising = Layer(coarse, 4 * middle, 1, 0.3), Block(middle)
        self.from_middle = Layer(middle, 4 * fine, 1, 0.3)
        self.gains = Layer(fine, fine)
        self.exit = Layer(fine, SLOTS * 4, gain=0, bias=False)
        if stacks:
            self.by_kind = nn.Parameter(torch.zeros(2, 2 * fine + middle))
        self.more_falling = Blocks(middle, middle_blocks)
        self.more_rising = Blocks(middle, middle_blocks)
        self.more_fine = Blocks(fine, fine_blocks)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "more_fine" not in self._modules:  # a pickle from before version 5
            self.coarse = Blocks(0, 0).extend(self.coarse)
            self.more_falling, self.more_rising, self.more_fine = (Blocks(0, 0) for _ in range(3))

    @property
    def compares(self) -> bool:
        """Whether it takes a ``pilot``."""
        return self.entry.weight.shape[1] == SLOTS * 4 * 3

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator) -> None:
        """Set the starting point of training from scratch, at which it changes nothing."""
        for layer in self.modules():
            if isinstance(layer, Layer):
                deviation = layer.gain * math.sqrt(2 / layer.weight[0].numel())
                layer.weight.normal_(generator=generator).mul_(deviation)

    @torch.no_grad()
    def inherit(self, other: "Refiner") -> None:
        """Take the weights of a refiner of the same widths. What that one lacks does nothing yet."""
        weights, inherited = self.state_dict(), other.state_dict()
        for name, weight in weights.items():
            if name.startswith("carried") or (name not in inherited and ".second." in name):
                weight.zero_()
            elif name in inherited and inherited[name].shape == weight.shape:
                weight.copy_(inherited[name])
            elif name in inherited:  # it reads one image more
                given = inherited[name].unflatten(1, (SLOTS, -1))
                weight.zero_().unflatten(1, (SLOTS, -1)).narrow(2, 0, given.shape[2]).copy_(given)

    def forward(
        self,
        noisy: Tensor,
        estimate: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        features: Tensor | None,
        carried: FeatureMaps | None,
        backend: Backend,
    ) -> tuple[Tensor, FeatureMaps]:
        """Improve a stage's ``estimate`` of ``(B, C, H, W)``, whose sides are multiples of ``CELL``."""
        dtype, half = backend.network_dtype(noisy), halved(estimate)
        pixels = backend.differences(noisy, estimate, box(half, 3), pilot, level, dtype)
        bands = in_slots(_bands(half, halved(noisy - estimate), level, features), dtype, 1)

        responses = self.wide_filters(
            F.interpolate(bands, scale_factor=2, mode="bilinear"), backend
        )
        responses = self.filters(pixels, backend, skip=responses)
        x = self.entry(pixels, backend, activation=ABS)
        y = self.wide_entry(bands, backend, activation=ABS)
        if features is not None:
            y = self.context(in_slots(features.narrow(2, 0, NOISE), dtype, 1), backend, skip=y)
        if carried is not None:
            x = self.carried_fine(carried.fine, backend, skip=x)
            y = self.carried_middle(carried.middle, backend, skip=y)
        if hasattr(self, "by_kind") and (backend.stack_axis or backend.needs_gradient):
            stack, volume = self.by_kind.unbind(0)
            offsets = STACK_GAIN * (
                stack * bool(backend.stack_axis) + volume * (backend.stack_axis == "Z")
            )
            for_gains, for_x, for_y = (
                offsets.to(dtype).view(-1, 1, 1).tensor_split([x.shape[1], 2 * x.shape[1]])
            )
            responses, x, y = responses * (1 + for_gains), x.add(for_x), y.add_(for_y)
        x = self.fine(x, backend, activation=RELU)
        y = self.falling(self.to_middle(x, backend, skip=y), backend)
        y = self.more_falling(y, backend)
        z = self.coarse(self.to_coarse(y, backend), backend)
        y = self.rising(self.from_coarse(z, backend, pixel_shuffle=True, skip=y), backend)
        y = self.more_rising(y, backend)
        x = self.more_fine(self.from_middle(y, backend, pixel_shuffle=True, skip=x), backend)
        change = self.exit(self.gains(x, backend, gate=responses), backend)
        return backend.corrected(estimate, change, level), FeatureMaps(x, y)


def _bands(half: Tensor, removed: Tensor, level: Tensor | None, features: Tensor | None) -> Tensor:
    """Differences between wide means, and the clipping: ``(B, C, N, H/4, W/4)``.

    ``half`` and ``removed`` are the estimate and what it removed, at half their size.
    """
    quarter = halved(half)
    near = box(quarter, 3)
    wide = [2 * (quarter - near), 4 * (near - box(box(near, 3), 5)), 8 * box(halved(removed), 3)]
    bands = torch.stack(wide, dim=2)
    if level is not None:
        bands = bands / halved(halved(level)).unsqueeze(2)
    if features is None:
        return F.pad(squashed(bands), (0, 0, 0, 0, 0, CLIPPING))
    return squashed(torch.cat([bands, features.narrow(2, NOISE, CLIPPING)], 2))
