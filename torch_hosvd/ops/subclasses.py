"""Tensor subclasses, such as MONAI's ``MetaTensor`` and torchvision's ``Image``.

They intercept every torch call, so the work is done on plain tensors and only the result is wrapped.
"""

from typing import Any

import torch
from torch import Tensor, nn


def plain(x: Any) -> Any:
    """View a subclass as an ordinary tensor, with its gradient. Anything else is returned as it is."""
    return x.as_subclass(Tensor) if _is_annotated(x) else x


def like(original: Any, result: Any) -> Any:
    """The result in the class of ``original``, which has its shape, and with that one's attributes."""
    if not _is_annotated(original):
        return result
    # A class knows best which of its attributes a copy may share.
    wrapped = original.detach().clone(memory_format=torch.contiguous_format)
    vars(wrapped).update(vars(original) | vars(wrapped))
    wrapped.copy_(result)
    return wrapped


def _is_annotated(x: Any) -> bool:
    """Whether it is a subclass that adds to a tensor's values, unlike those that stand in for them."""
    return (
        isinstance(x, Tensor)
        and type(x) not in (Tensor, nn.Parameter)
        and type(x).__torch_dispatch__ is Tensor.__torch_dispatch__
    )
