"""Layers whose results depend neither on the number of threads nor on TF32."""

import torch
from torch import Tensor, nn

from torch_hosvd import ops
from torch_hosvd.ops.checks import is_real_cpu


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, stride: int = 1) -> Tensor:
    """A convolution without padding, by weights that may lie on the CPU."""
    if not (is_real_cpu(x) and torch.backends.mkldnn.is_available()):
        weight = ops.send(weight, x.device)
        bias = None if bias is None else ops.send(bias, x.device)
        # conv2d lets cuDNN round to TF32, which would lose faint noise on a bright ground.
        plain = [stride] * 2, [0, 0], [1, 1], False, [0, 0], 1
        cudnn = False, False, torch.backends.cudnn.enabled  # benchmark, deterministic, enabled
        return torch._convolution(x, weight, bias, *plain, *cudnn, allow_tf32=False)
    # conv2d picks its algorithm by size and thread count, which shows in the last bits.
    x, weight = (t.contiguous(memory_format=torch.channels_last) for t in (x, weight))
    if weight.shape[1] == 1:  # only these strides tell that one channel comes last
        rows, columns = weight.shape[2:]
        weight = weight.as_strided(weight.shape, (rows * columns, 1, columns, 1))
    return torch.mkldnn_convolution(x, weight, bias, [0, 0], [stride] * 2, [1, 1], 1)


def apply_layer(layer: nn.Module, x: Tensor) -> Tensor:
    """The same for a ``Conv2d``."""
    return convolve(x, layer.weight, layer.bias)  # type: ignore[arg-type]


def soft_clamp(x: Tensor, limit: float) -> Tensor:
    """``x`` near zero, and never beyond ``±limit``."""
    return limit * (x / limit).tanh()
