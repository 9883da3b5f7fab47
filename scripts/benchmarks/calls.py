"""The torch calls that a GPU would be sent."""

from pathlib import Path

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.protocol import table
from torch_hosvd import HOSVD, LearnedHOSVD
from torch_hosvd.names import PRESETS

TITLE = "Calls on the CUDA path"


class Counter(TorchDispatchMode):
    """Counts the torch operators that compute, as opposed to those that only make a view."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.namespace == "aten" and not function.is_view
        return function(*args, **(kwargs or {}))


def calls_per_megapixel(denoiser: torch.nn.Module, channels: int) -> int:
    """The torch calls for a 1000×1000 image on a fake CUDA device."""
    with FakeTensorMode(allow_non_fake_inputs=True), Counter() as counter:
        denoiser(torch.empty(1, channels, 1000, 1000, device="cuda"), 0.1)
    return counter.count


def run(data: Path) -> str:
    methods = {preset: LearnedHOSVD(preset) for preset in PRESETS} | {"HOSVD2": HOSVD()}
    rows = ([name, *(calls_per_megapixel(m, c) for c in (1, 3))] for name, m in methods.items())
    return "Counted on fake CUDA tensors, views apart; nothing here ran on a GPU.\n\n" + table(
        ["torch calls per megapixel", "grey", "colour"], rows
    )
