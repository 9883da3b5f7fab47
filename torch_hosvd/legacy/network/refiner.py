"""A few convolutions that mend what a stage got wrong, from what the stage removed."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hosvd import tiling
from torch_hosvd.backends import Backend
from torch_hosvd.tiling import Tile

SLOTS = 3  # channels that are seen together
CELL = 4  # pixels along a side of the coarser scale's cell


class Refiner(nn.Module):
    """A bank of filters, with gains from a U-Net at a half and a quarter of the resolution.

    It sees only differences, squashed to a few sigmas, and has no biases. So it assumes no
    value range and leaves a constant area constant. It moves no pixel by more than 4 sigmas.

    Args:
        fine: The features at half resolution.
        coarse: The features at quarter resolution.
        blocks: The residual blocks there.
        guided: Whether its stage has a pilot, which is then one more input.
    """

    def __init__(self, fine: int, coarse: int, blocks: int, guided: bool) -> None:
        super().__init__()

        def kernel(outputs: int, inputs: int, side: int = 3) -> nn.Parameter:
            return nn.Parameter(torch.zeros(outputs, inputs, side, side))

        self.entry = kernel(fine, SLOTS * 4 * (3 if guided else 2))
        self.filters = kernel(fine, SLOTS * 4 * (3 if guided else 2))
        self.before = kernel(fine, fine)
        self.down = kernel(coarse, fine)
        self.blocks = nn.ParameterList(kernel(coarse, coarse) for _ in range(2 * blocks))
        self.up = kernel(4 * fine, coarse, side=1)
        self.after = nn.ParameterList(kernel(fine, fine) for _ in range(blocks - 1))
        self.gains = kernel(fine, fine)
        self.exit = kernel(SLOTS * 4, fine)
        self.halo = CELL * (3 + 2 * blocks + (blocks + 2) // 2)  # the reach of all the layers

    @property
    def is_idle(self) -> bool:
        """Whether it changes nothing, as before any training."""
        return not self.exit.any()

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator) -> None:
        """Set the starting point of training from scratch, at which it changes nothing."""
        for weight in self.parameters():
            weight.normal_(0, math.sqrt(2 / weight[0].numel()), generator=generator)
        for weight in (*self.blocks[1::2], self.up):
            weight.mul_(0.3)
        self.exit.zero_()

    @torch.no_grad()
    def inherit(self, smaller: "Refiner") -> None:
        """After ``reset_parameters``, become the same function as a refiner with no more features.

        The spare features keep their random inputs, and as yet feed none of the inherited ones.
        """
        inherited = dict(smaller.named_parameters())
        for name, weight in self.named_parameters():
            if name in inherited:
                outputs, inputs = inherited[name].shape[:2]
                weight[:outputs] = 0
                weight[:outputs, :inputs] = inherited[name]
        for weight in list(self.blocks)[len(smaller.blocks) + 1 :: 2]:
            weight.zero_()
        for weight in list(self.after)[len(smaller.after) :]:
            nn.init.dirac_(weight)

    def forward(
        self,
        noisy: Tensor,
        estimate: Tensor,
        backend: Backend,
        pilot: Tensor | None = None,
        level: Tensor | None = None,
        overwrite: bool = False,
    ) -> Tensor:
        """Improve a stage's ``estimate`` of ``(B, C, H, W)``; in place, if it may ``overwrite``."""
        floats = 4 * 8 * len(self.before) * math.ceil(noisy.shape[1] / SLOTS)
        crowded = noisy.is_cpu and noisy.numel() > 1 << 25  # little memory to spare
        most = max(1024, tiling.budget(noisy) // ((32 if crowded else 8) * floats))

        def job(tile: Tile) -> Tensor:
            crops = [None if x is None else tile.crop(x) for x in (noisy, estimate, pilot, level)]
            if backend.recompute:
                return tiling.recomputed(self._correct, *crops, backend)
            return self._correct(*crops, backend)  # type: ignore[call-arg,arg-type]

        results = tiling.a_row_behind(job, Tile.of_cells(noisy, CELL, self.halo).split(most))
        return tiling.stitch(results, estimate if overwrite else torch.empty_like(estimate))

    def _correct(
        self,
        noisy: Tensor,
        estimate: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        backend: Backend,
    ) -> Tensor:
        batch, channels, height, width = noisy.shape
        slots = min(channels, SLOTS)

        def packed(x: Tensor) -> Tensor:  # (B, C, 4, H / 2, W / 2)
            if height % CELL or width % CELL:
                x = F.pad(x, (0, -width % CELL, 0, -height % CELL), mode="replicate")
            return F.pixel_unshuffle(x, 2).unflatten(1, (-1, 4))

        packed_estimate = packed(estimate)
        differences = [packed(x) - packed_estimate for x in (noisy, pilot) if x is not None]
        inputs = torch.cat([packed_estimate - _local_mean(packed_estimate), *differences], dim=2)
        if level is not None:
            inputs = inputs / packed(level).mean(2, keepdim=True).clamp_min(1e-3)
        inputs = inputs / (1 + inputs.abs() / 6)
        if channels % slots:
            inputs = F.pad(inputs, (0, 0, 0, 0, 0, 0, 0, -channels % slots))
        inputs = inputs.view(-1, slots * inputs.shape[2], *inputs.shape[3:])

        correction = self._network(inputs, slots, backend).contiguous()
        correction = F.pixel_shuffle(correction.view(batch, -1, *correction.shape[2:]), 2)
        correction = correction.narrow(1, 0, channels).narrow(2, 0, height).narrow(3, 0, width)
        return estimate + (correction if level is None else correction * level)

    def _network(self, x: Tensor, slots: int, backend: Backend) -> Tensor:
        def convolve(x: Tensor, weight: Tensor, stride: int = 1) -> Tensor:
            return backend.convolve(x, weight.to(x), stride)

        x = x.contiguous(memory_format=backend.memory_format)
        responses = convolve(x, self.filters.narrow(1, 0, x.shape[1]))
        x = convolve(x, self.entry.narrow(1, 0, x.shape[1])).abs_()
        x = convolve(x, self.before).relu_()
        y = convolve(x, self.down, stride=2)
        for i in range(0, len(self.blocks), 2):
            y = convolve(convolve(y, self.blocks[i]).relu_(), self.blocks[i + 1]).add_(y)
        x = F.pixel_shuffle(convolve(y, self.up), 2).add_(x)
        for weight in self.after:
            x = convolve(x, weight).relu_()
        x = convolve(x, self.gains).mul_(responses)
        return convolve(x, self.exit.narrow(0, 0, 4 * slots)).clamp_(-40, 40).mul_(0.1)


def _local_mean(packed: Tensor) -> Tensor:
    """The mean of the 6×6 pixels around each 2×2 cell."""
    a, b, c, d = packed.unbind(2)
    x = F.pad((a + b) + (c + d), (1, 1, 1, 1), mode="replicate")
    for dim in (2, 3):
        size = x.shape[dim] - 2
        x = x.narrow(dim, 0, size) + x.narrow(dim, 1, size) + x.narrow(dim, 2, size)
    return (x / 36).unsqueeze(2)
