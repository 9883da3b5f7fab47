"""``torch-hosvd train-gauge``."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.terminal import say
from torch_hosvd.cli.train_shrinkage import check_output


def command(
    folder: Annotated[Path, typer.Argument(help="Clean photographs to train on.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The weights file to write.")],
    examples: Annotated[int, typer.Option(min=1, help="Noisy crops to simulate.")] = 8000,
    updates: Annotated[int, typer.Option(min=1)] = 6000,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the output.")] = False,
) -> None:
    """Train the network that measures camera noise, as the shipped one was."""
    from torch_hosvd.training.camera import CROP, train_gauge
    from torch_hosvd.training.photos import read_photos

    check_output(output, overwrite)
    photos = read_photos(folder, CROP)
    with Progress("Training", examples + updates) as progress:
        train_gauge(photos, output, examples, updates, seed, progress.update)
    say(f"Wrote {output}.")
