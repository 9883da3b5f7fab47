"""``torch-hosvd train-gauge``."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.terminal import say
from torch_hosvd.cli.train_shrinkage import Pairs, check_output


def command(
    folder: Annotated[Path, typer.Argument(help="Clean photographs to train on.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The weights file to write.")],
    examples: Annotated[int, typer.Option(min=1, help="Noisy scenes to simulate.")] = 13000,
    updates: Annotated[int, typer.Option(min=1)] = 6500,
    pairs: Pairs = None,
    start: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="An estimator to go on from.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the output.")] = False,
) -> None:
    """Train the network that maps the noise, anew or from a file."""
    check_output(output, overwrite)

    from torch_hosvd.noise.estimators.network.files import load, save
    from torch_hosvd.training.estimator import SIZE, train
    from torch_hosvd.training.photos import LEAST_SIDE, read_pairs, read_photos

    first = None if start is None else load(start)
    photos = read_photos(folder, LEAST_SIDE)
    shots = [] if pairs is None else read_pairs(pairs, SIZE)
    with Progress("Training", updates) as progress:

        def report(done: int, _: object) -> None:
            if done % 250 == 0 or done == updates:
                progress.update(done)

        network = train(photos, shots, examples, updates, seed, report, first)
    save(
        output,
        network,
        {"examples": examples, "updates": updates, "seed": seed, "start": start and start.name},
    )
    say(f"Wrote {output}. Use it as --gauge, or as estimate_noise(image, gauge={str(output)!r}).")
