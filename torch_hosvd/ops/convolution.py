"""A refiner's layer: a convolution, and the steps after it that a kernel can take in the same pass."""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional as F

LINEAR, RELU, ABS = 1, 0, -1  # the slope of each activation below zero


class Epilogue(NamedTuple):
    """What follows a convolution, in this order. Without gradients, a kernel may overwrite its tensors.

    Attributes:
        pixel_shuffle: Whether each pixel's features are rearranged into 2×2 pixels, row by row.
        skip: A skip connection, which is added.
        activation: ``LINEAR``, ``RELU`` or ``ABS``.
        gate: Multiplies the result.
    """

    pixel_shuffle: bool = False
    skip: Tensor | None = None
    activation: int = LINEAR
    gate: Tensor | None = None

    def apply(self, x: Tensor) -> Tensor:
        """Apply these steps to the result of a convolution, in place where possible."""
        if self.pixel_shuffle:
            x = _pixel_shuffle(x, self.skip)
        elif self.skip is not None:
            x = x.add_(self.skip)
        if self.activation != LINEAR:
            x = x.relu_() if self.activation == RELU else x.abs_()
        return x if self.gate is None else x.mul_(self.gate)


PLAIN = Epilogue()


def convolve(
    x: Tensor, weight: Tensor, stride: int, bias: Tensor | None, epilogue: Epilogue
) -> Tensor:
    """A convolution, padded with zeros so that the size shrinks by the stride alone, and its epilogue."""
    return epilogue.apply(F.conv2d(x, weight, bias, stride, (weight.shape[-1] - 1) // 2))


def _pixel_shuffle(x: Tensor, skip: Tensor | None) -> Tensor:
    """Shuffle the pixels and add ``skip``, in one pass."""
    batch, features, height, width = x.shape
    x = x.permute(0, 2, 3, 1).unflatten(3, (2, features // 2)).transpose(2, 3)
    if skip is not None:
        x = skip.permute(0, 2, 3, 1).reshape(x.shape) + x
    return x.reshape(batch, 2 * height, 2 * width, features // 4).permute(0, 3, 1, 2)
