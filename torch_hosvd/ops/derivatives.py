"""Which tensors are being differentiated, by autograd or by ``torch.func``."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import VmapInterpreter, retrieve_all_functorch_interpreters
from torch.autograd import forward_ad


def parameters_of(module: nn.Module) -> Iterator[Tensor]:
    """``module.parameters()``, also on a replica of ``nn.DataParallel``, where they are attributes."""
    if not getattr(module, "_is_replica", False):
        return module.parameters()
    attributes = (value for part in module.modules() for value in vars(part).values())
    return (value for value in attributes if isinstance(value, Tensor))


def depending_on(x: Tensor, tensors: Iterable[Tensor]) -> Tensor:
    """The values of ``x``, with a gradient of zero for each of the tensors.

    ``DistributedDataParallel`` fails if a parameter gets no gradient at all.
    """
    return x + 0 * sum(tensor.sum() for tensor in tensors)


def is_transformed(*values: object) -> bool:
    """Whether a ``torch.func`` transform is running, or one of the values has a forward-mode tangent."""
    return torch._C._are_functorch_transforms_active() or any(
        isinstance(x, Tensor) and forward_ad.unpack_dual(x).tangent is not None for x in values
    )


def is_vmapped() -> bool:
    """Whether ``torch.func.vmap`` is running."""
    running = is_transformed() and retrieve_all_functorch_interpreters()
    return any(isinstance(transform, VmapInterpreter) for transform in running or ())


def is_differentiated(x: Tensor) -> bool:
    """Whether a derivative of any kind may pass through ``x``."""
    return x.requires_grad or is_transformed(x)
