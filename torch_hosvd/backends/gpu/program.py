"""A kernel's source and parameters, and what a device must offer to run it."""

import functools
import re
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

FOLDER = Path(__file__).with_name("kernels")
DTYPES = {"float": torch.float32, "int": torch.int32, "int64": torch.int64, "flag": torch.bool}

Argument = Tensor | int | float | None


class Parameter(NamedTuple):
    """A kernel's parameter. ``access`` is ``IN``, ``OUT`` or ``INOUT``, or empty for a number."""

    name: str
    access: str
    dtype: torch.dtype


class Kernel(NamedTuple):
    """The function of ``kernels/{name}.c``, for one set of sizes.

    Attributes:
        threads: The size of a block.
        constants: The macros that it is compiled with.
        arrays: The type, name and length of each array in shared memory.
    """

    name: str
    threads: int
    constants: tuple[tuple[str, int | float], ...] = ()
    arrays: tuple[tuple[str, str, int], ...] = ()

    @classmethod
    def of(
        cls,
        name: str,
        threads: int,
        constants: dict[str, int | float],
        floats: dict[str, int],
        integers: dict[str, int],
    ) -> "Kernel":
        """The kernel whose shared arrays of floats and of integers have those names and lengths."""
        kinds = ("float", floats), ("int", integers)
        arrays = (
            (kind, array, max(n, 1)) for kind, lengths in kinds for array, n in lengths.items()
        )
        return cls(name, threads, tuple(constants.items()), tuple(arrays))

    @property
    def shared_bytes(self) -> int:
        """The shared memory of one block."""
        return sum(_aligned(length) for *_, length in self.arrays)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters, as its source declares them."""
        return _parameters(self.name)

    def source(self) -> str:
        """The whole text, for either compiler."""
        places, offset = [], 0
        for kind, name, length in self.arrays:
            places.append(f"X({kind}, {name}, {length}, {offset})")
            offset += _aligned(length)
        macros = {name: f"{x}f" if isinstance(x, float) else x for name, x in self.constants}
        macros |= {"THREADS": self.threads, "SHARED_ARRAYS(X)": " ".join(places)}
        head = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        return head + _text("dialect.h") + _text(f"{self.name}.c")


class Device(Protocol):
    """Where kernels run."""

    @property
    def name(self) -> str:
        """The vendor's name for it."""

    @property
    def shared_bytes(self) -> int:
        """The most shared memory that a block can have."""

    def launch(self, kernel: Kernel, blocks: int, arguments: list[Argument]) -> None:
        """Run a kernel, in order with torch's own work. Arrays are contiguous, or ``None`` for null."""


def launch(device: Device, kernel: Kernel, blocks: int, **named: Argument) -> None:
    """Run a kernel with its arguments by name. Its inputs are converted to the declared types."""
    arguments = []
    for name, access, dtype in kernel.parameters:
        value = named.pop(name)
        if isinstance(value, Tensor):
            value = value.detach().to(dtype).contiguous() if access == "IN" else value
            assert value.dtype == dtype, name
            assert value.is_contiguous(), name
        arguments.append(value)
    assert not named, named.keys()
    device.launch(kernel, blocks, arguments)


@functools.cache
def _text(file: str) -> str:
    text = (FOLDER / file).read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda include: _text(include[1]), text)


@functools.cache
def _parameters(name: str) -> tuple[Parameter, ...]:
    (listed,) = re.findall(rf"KERNEL {name}\((.*?)\) {{", _text(f"{name}.c"), re.S)
    declarations = re.findall(r"(?:(\w+)\()?(\w+)\)? (\w+)", listed)
    return tuple(
        Parameter(parameter, access, DTYPES[kind]) for access, kind, parameter in declarations
    )


def _aligned(length: int) -> int:
    """The bytes of an array, rounded up so that the next one can be read four values at a time."""
    return -(-length // 4) * 16
