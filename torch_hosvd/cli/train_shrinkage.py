"""``torch-hosvd train-shrinkage``."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.terminal import say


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
    noise: Annotated[
        str, typer.Option(help="The noise to train for: white, correlated or camera.")
    ] = "white",
    seed: Annotated[int, typer.Option(min=0)] = 0,
    device: Annotated[str, typer.Option(help="cpu, cuda, cuda:1 and so on.")] = "cpu",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing output.")
    ] = False,
) -> None:
    """Train or tune LearnedHOSVD on a folder of clean images. Run it again to resume."""
    from torch_hosvd.learned.files import SHIPPED
    from torch_hosvd.training.photos import read_photos
    from torch_hosvd.training.shrinkage import CROP, Recipe, Status, train

    if scratch and start:
        raise typer.BadParameter("--scratch and --start exclude each other. Drop one.")
    check_output(output, overwrite)
    start = None if scratch else start or SHIPPED.get(noise, SHIPPED["white"])[0]
    rate = rate if rate is not None else 1.0 if scratch else 0.2
    try:
        recipe = Recipe(preset, freeze, start, rule_updates, refiner_updates, rate, noise, seed)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error
    photos = read_photos(folder, CROP)
    held_out = photos[::10] if validation is None else read_photos(validation, CROP)
    if validation is None and len(photos) > 1:
        del photos[::10]

    with Progress("Training") as progress:

        def report(status: Status) -> None:
            part = f"step {status.round.step + 1} {status.round.part}"
            gains = "grey {:+.3f} dB, colour {:+.3f} dB".format(*status.gains)
            progress.update(status.done, status.rounds, f"{part}: {gains} on validation")

        train(photos, held_out, output, recipe, device, report)
    say(f"Wrote {output}. Use it as LearnedHOSVD({preset!r}, weights={str(output)!r}).")


def check_output(output: Path, overwrite: bool) -> None:
    """Refuse, before the work, an output that could not be written after it."""
    if output.is_dir() or not output.parent.is_dir():
        raise typer.BadParameter(f"--output {output} must name a file in a folder that exists.")
    if output.exists() and not overwrite:
        raise typer.BadParameter(f"{output} exists. Name another output, or pass --overwrite.")
