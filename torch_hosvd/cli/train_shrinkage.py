"""``torch-hosvd train-shrinkage``."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(help="Clean images to train on.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The weights file to write.")
    ] = Path("shrinkage.safetensors"),
    preset: Annotated[str, typer.Option(help="Train the steps of this preset.")] = "balanced",
    freeze: Annotated[
        str | None, typer.Option(help="Keep the steps of this smaller preset.")
    ] = None,
    start: Annotated[
        Path | None, typer.Option(help="Weights to start from; else the shipped ones.")
    ] = None,
    scratch: Annotated[
        bool, typer.Option("--scratch", help="Start from no weights at all.")
    ] = False,
    validation: Annotated[
        Path | None, typer.Option(help="Images to validate on; else a tenth of FOLDER.")
    ] = None,
    rule_updates: Annotated[int, typer.Option(min=0, help="Updates of each shrinkage rule.")] = 300,
    refiner_updates: Annotated[int, typer.Option(min=0, help="Updates of each refiner.")] = 1000,
    rate: Annotated[
        float | None, typer.Option(help="Scales the learning rates: 1 with --scratch, else 0.2.")
    ] = None,
    noise: Annotated[str, typer.Option(help="The noise to train for: white or camera.")] = "white",
    seed: Annotated[int, typer.Option(min=0)] = 0,
    device: Annotated[str, typer.Option(help="cpu, cuda, cuda:1 and so on.")] = "cpu",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing output.")
    ] = False,
) -> None:
    """Train or tune LearnedHOSVD on a folder of clean images. Run it again to resume."""
    from torch_hosvd.denoisers.learned.files import WHITE
    from torch_hosvd.training.photos import read_photos
    from torch_hosvd.training.shrinkage import CROP, Recipe, train

    start = None if scratch else start or WHITE
    rate = rate if rate is not None else 1.0 if scratch else 0.2
    recipe = Recipe(preset, freeze, start, rule_updates, refiner_updates, rate, noise, seed)
    photos = read_photos(folder, CROP)
    held_out = read_photos(validation, CROP)
    import time

    train(
        photos,
        held_out,
        output,
        recipe,
        device,
        lambda p: print(
            time.strftime("%T"),
            round(time.process_time()),
            p.done,
            p.rounds,
            tuple(p.round),
            [round(x, 3) for x in p.psnr],
            flush=True,
        ),
    )
