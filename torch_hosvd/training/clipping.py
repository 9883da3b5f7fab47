"""Weights that keep a few examples from drowning the rest.

Where the estimate was wrong, an example's gradient is tens of times the usual one. Its size shows in
the last layer alone, which is cheap to differentiate for each example.
"""

import statistics
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class Clipper:
    """Weighs the examples of one refiner, so that none counts for much more than the median."""

    def __init__(self) -> None:
        self.sizes: list[float] = []
        self._last: tuple[Tensor, Tensor] | None = None

    @contextmanager
    def recording(self, layer: nn.Module) -> Iterator[None]:
        """Note the layer's input and output."""

        def note(_: nn.Module, inputs: tuple, output: Tensor) -> None:
            self._last = inputs[0].detach(), output

        with layer.register_forward_hook(note):
            yield

    def weights(self, losses: Tensor, measured: Tensor) -> Tensor:
        """``(B,)``, at most 1, for losses that follow from the layer's last output.

        Where the noise was not ``measured``, a large gradient comes from detail, so more passes.
        """
        last, self._last = self._last, None
        if last is None or not last[1].requires_grad:
            return torch.ones_like(losses)
        (gradient,) = torch.autograd.grad(losses.sum(), last[1], retain_graph=True)
        products = gradient.flatten(2).float() @ last[0].flatten(2).float().mT
        sizes = products.flatten(1).norm(dim=1) + 1e-20
        self.sizes += sizes.tolist()
        return (torch.where(measured, 1, 3) * statistics.median(self.sizes) / sizes).clamp_max(1)
