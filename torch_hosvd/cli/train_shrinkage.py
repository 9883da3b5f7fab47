"""``torch-hosvd train-shrinkage``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.terminal import say

Pairs = Annotated[
    Path | None,
    typer.Option(help="Real shots to train on too: a folder that holds noisy/ and clean/."),
]


class Noise(StrEnum):
    ALL = "all"
    WHITE = "white"
    CORRELATED = "correlated"
    CAMERA = "camera"


def command(
    folder: Annotated[Path, typer.Argument(help="Clean images to train on.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The weights file to write.")
    ] = Path("shrinkage.safetensors"),
    preset: Annotated[
        options.PresetName, typer.Option(help="Train the steps of this preset.")
    ] = options.BALANCED,
    freeze: Annotated[
        options.PresetName | None, typer.Option(help="Keep the steps of this smaller preset.")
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
    blotch_updates: Annotated[
        int,
        typer.Option(
            min=0, help="Updates of the multiscale pass, which removes low-frequency noise."
        ),
    ] = 0,
    rate: Annotated[
        float | None, options.amount("Scales the learning rates: 1 with --scratch, else 0.2.")
    ] = None,
    start_share: Annotated[
        float, options.amount("Write a mean of the tuned weights and this share of the first ones.")
    ] = 0.0,
    noise: Annotated[Noise, typer.Option(help="The noise to train for.")] = Noise.ALL,
    pairs: Pairs = None,
    gauge: options.Gauge = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    device: options.Device = "cpu",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing output.")
    ] = False,
) -> None:
    """Train or tune LearnedHOSVD on a folder of clean images. Run it again to resume."""
    if scratch and start:
        raise typer.BadParameter("--scratch and --start exclude each other. Drop one.")
    if start_share > 1 or (scratch and start_share):
        raise typer.BadParameter("--start-share takes 0 to 1, and is not for --scratch.")
    check_output(output, overwrite)

    from torch_hosvd.folders.ranks import choose_device
    from torch_hosvd.learned.files import SHIPPED
    from torch_hosvd.noise.estimators.network import NetworkEstimator, files
    from torch_hosvd.training.examples import LEAST_PAIR, Source
    from torch_hosvd.training.photos import LEAST_SIDE, read_pairs, read_photos
    from torch_hosvd.training.shrinkage import Recipe, Status, is_of_first_architecture, train

    start = None if scratch else start or SHIPPED
    rate = rate if rate is not None else 1.0 if scratch else 0.2
    try:
        recipe = Recipe(
            preset=preset.value,
            freeze=freeze.value if freeze else None,
            start=start,
            rule_updates=rule_updates,
            refiner_updates=refiner_updates,
            rate=rate,
            noise=noise.value,
            seed=seed,
        )
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error
    photos = read_photos(folder, LEAST_SIDE)
    held_out = photos[::10] if validation is None else read_photos(validation, LEAST_SIDE)
    if validation is None and len(photos) > 1:
        del photos[::10]

    with Progress("Training") as progress:

        def report(status: Status) -> None:
            gains = "grey {:+.3f} dB, colour {:+.3f} dB on validation".format(*status.gains)
            progress.update(status.done, status.rounds, gains)

        def report_multiscale(done: int) -> None:
            if done % 100 == 0 or done == blotch_updates:
                progress.update(done, blotch_updates, "multiscale pass")

        if not is_of_first_architecture(output, recipe):
            shots = [] if pairs is None else read_pairs(pairs, LEAST_PAIR)
            source = Source(photos, shots, NetworkEstimator(files.load(gauge) if gauge else None))
            train(
                source,
                held_out,
                output,
                recipe,
                choose_device(device),
                report,
                blotch_updates,
                report_multiscale,
                start_share,
            )
        elif pairs or gauge or blotch_updates or start_share:
            raise ValueError(
                "--blotch-updates, --start-share, --pairs and --gauge need a network that reads "
                "the noise's map, but the start file or the checkpoint is for white noise. Leave "
                "them out, or start from other weights."
            )
        else:
            from torch_hosvd.legacy.training import shrinkage as first

            first.train(photos, held_out, output, recipe, choose_device(device), report)
    say(f"Wrote {output}. Use it as LearnedHOSVD({preset.value!r}, weights={str(output)!r}).")


def check_output(output: Path, overwrite: bool) -> None:
    """Refuse, before the work, an output that could not be written after it."""
    if output.is_dir() or not output.parent.is_dir():
        raise typer.BadParameter(f"--output {output} must name a file in a folder that exists.")
    if output.exists() and not overwrite:
        raise typer.BadParameter(f"{output} exists. Name another output, or pass --overwrite.")
