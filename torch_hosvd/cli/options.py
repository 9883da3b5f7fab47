"""The options that several commands share."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from torch_hosvd.cli.terminal import complain
from torch_hosvd.names import METHODS, PRESETS

MethodName = StrEnum("MethodName", {name: name for name in METHODS})  # type: ignore[misc]
PresetName = StrEnum("PresetName", {name: name for name in PRESETS})  # type: ignore[misc]
LEARNED, BALANCED = MethodName("learned"), PresetName("balanced")
METHOD_HELP = f"One of: {', '.join(METHODS)}."


def number(text: str) -> float:
    """Read a finite number that is not negative, with a decimal point or comma."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text := str(text).strip()):
        plain = text.replace(",", "")
        raise typer.BadParameter(
            f"{text} may be {text.replace(',', '.')} or {plain}. Write one of these."
        )
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise typer.BadParameter(f"{text} is not a finite number of 0 or more, such as 2.5.")
    return value


def amount(help: str) -> Any:
    """An option that takes a :func:`number`."""
    return typer.Option(parser=number, metavar="NUMBER", help=help)


def _device(name: str) -> str:
    if not re.fullmatch(r"auto|(cpu|cuda|mps)(:(0|[1-9]\d?))?", name.lower()):
        raise typer.BadParameter(f"{name} is not known. Choose cpu, cuda or cuda:N.")
    return name.lower()


Inputs = Annotated[
    list[str],
    typer.Argument(metavar="INPUT", help="Files, folders and patterns, or - for standard input."),
]
Method = Annotated[MethodName, typer.Option(metavar="NAME", help=METHOD_HELP)]
Preset = Annotated[PresetName, typer.Option(help="Speed against quality, for the learned method.")]
Device = Annotated[
    str, typer.Option(callback=_device, help="cpu, cuda or cuda:N; auto is CUDA when there is one.")
]
Axes = Annotated[
    str | None,
    typer.Option(help="Such as ZYX, TYXC, or BYX for unrelated pages; by default the file's."),
]
Cfa = Annotated[
    str | None,
    typer.Option(help="A raw frame's colour filters, such as RGGB; by default the file's."),
]
Nodata = Annotated[
    float | None, typer.Option(help="The value of missing samples, or nan; by default the file's.")
]
Gauge = Annotated[
    Path | None,
    typer.Option(exists=True, dir_okay=False, help="From train-gauge, to measure the noise with."),
]
Threads = Annotated[int | None, typer.Option(min=1, help="CPU threads; by default one per core.")]
Limit = Annotated[float, amount("The most pixels of one file to hold in memory, in millions.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress or summary.")]


@contextmanager
def usage() -> Iterator[None]:
    """Treat a ``ValueError`` as wrong usage, which exits with 2."""
    try:
        yield
    except ValueError as error:
        complain(error)
        raise typer.Exit(2) from error
