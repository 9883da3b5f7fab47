"""``torch-hosvd train-gmm``."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.terminal import say
from torch_hosvd.cli.train_shrinkage import check_output


def command(
    folder: Annotated[Path, typer.Argument(help="Clean images to train on.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The prior to write.")] = Path(
        "gmm.safetensors"
    ),
    patch_size: Annotated[int, typer.Option(min=2, help="The side of a patch.")] = 7,
    components: Annotated[int, typer.Option(min=1, help="The number of Gaussians.")] = 32,
    rank: Annotated[
        int | None, typer.Option(min=1, help="Store this many directions of each; else all.")
    ] = None,
    patches: Annotated[int, typer.Option(min=1, help="Patches to train on.")] = 2_000_000,
    m_step: Annotated[
        Literal["sgd", "cross-entropy", "closed-form"], typer.Option(help="The M-step.")
    ] = "sgd",
    epochs: Annotated[
        int | None,
        typer.Option(min=1, help="Passes; else 200 steps or more, or 30 in closed form."),
    ] = None,
    batch_size: Annotated[int, typer.Option(min=1, help="Patches in a step of SGD.")] = 4096,
    interval: Annotated[int, typer.Option(min=1, help="Batches between checkpoints.")] = 50,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    device: options.Device = "auto",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing output.")
    ] = False,
) -> None:
    """Train IterativeHOSVD's patch prior on a folder of clean images. Run it again to resume."""
    check_output(output, overwrite)

    from torch_hosvd import gmm
    from torch_hosvd.folders.ranks import choose_device, joined
    from torch_hosvd.training.photos import read_photos

    checkpoint = output.with_name(f"{output.name}.checkpoint")
    chosen, photos = choose_device(device), read_photos(folder, patch_size)
    with joined() as ranks, Progress("Training", quiet=ranks.rank > 0) as progress:

        def report(status: gmm.Status) -> None:
            note = f"held-out log-likelihood {status.log_likelihood:.3f}"
            progress.update(status.step, status.steps, note)

        prior = gmm.fit(
            photos,
            components,
            patch_size=patch_size,
            patches=patches,
            m_step=m_step,
            epochs=epochs,
            batch_size=batch_size,
            seed=seed,
            device=chosen,
            checkpoint=checkpoint,
            interval=interval,
            report=report,
        )
        ranks.gather([])  # all have read the checkpoint before it goes
    if ranks.rank == 0:
        prior.save(output, rank=rank)
        checkpoint.unlink(missing_ok=True)
        say(f"Wrote {output}. Use it as IterativeHOSVD(prior={str(output)!r}).")
