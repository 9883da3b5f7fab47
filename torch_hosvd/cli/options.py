"""The options that several commands share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Annotated

import typer

from torch_hosvd.cli.terminal import complain
from torch_hosvd.names import METHODS, PRESETS

MethodName = StrEnum("MethodName", {name: name for name in METHODS})  # type: ignore[misc]
PresetName = StrEnum("PresetName", {name: name for name in PRESETS})  # type: ignore[misc]
LEARNED, BALANCED = MethodName("learned"), PresetName("balanced")
METHOD_HELP = f"One of: {', '.join(METHODS)}."


def finite(value: float | None) -> float | None:
    """Refuse the NaN and infinity that a range lets through."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter(f"{value} is not a finite number.")
    return value


Method = Annotated[MethodName, typer.Option(metavar="NAME", help=METHOD_HELP)]
Preset = Annotated[PresetName, typer.Option(help="Speed against quality, for the learned method.")]
Device = Annotated[str, typer.Option(help="cpu, cuda or cuda:N; auto is CUDA when there is one.")]
Threads = Annotated[int | None, typer.Option(min=1, help="CPU threads; by default one per core.")]
Limit = Annotated[
    float, typer.Option(min=0, callback=finite, help="Refuse a file that claims to be larger.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress or summary.")]


@contextmanager
def usage() -> Iterator[None]:
    """Treat a ``ValueError`` as wrong usage, which exits with 2."""
    try:
        yield
    except ValueError as error:
        complain(error)
        raise typer.Exit(2) from error
