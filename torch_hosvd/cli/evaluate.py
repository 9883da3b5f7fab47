"""``torch-hosvd evaluate``."""

import itertools
from pathlib import Path
from typing import Annotated, Literal

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.terminal import complain, table
from torch_hosvd.folders.jobs import check_spares
from torch_hosvd.folders.report import explain
from torch_hosvd.folders.search import find_images
from torch_hosvd.io import formats


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Clean images, or one file.")],
    sigma: Annotated[float, options.amount("The noise to add, in the files' units.")],
    method: Annotated[
        list[options.MethodName] | None,
        typer.Option(metavar="NAME", help=f"Repeat it to compare. {options.METHOD_HELP}"),
    ] = None,
    preset: options.Preset = options.BALANCED,
    noise: Annotated[
        Literal["white", "correlated", "photon", "camera"], typer.Option(help="The kind to add.")
    ] = "white",
    blind: Annotated[
        bool, typer.Option("--blind", help="Do not tell the methods sigma: they measure the noise.")
    ] = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the scores of every image.")
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Show the first image, with residuals.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the first image's noise.")] = 0,
    device: options.Device = "auto",
    threads: options.Threads = None,
    max_megapixels: options.Limit = 500,
    quiet: options.Quiet = False,
) -> None:
    """Add noise to clean images, and score methods on them."""
    with options.usage():
        if sigma == 0:
            raise ValueError("--sigma is 0, but must be positive.")
        images = find_images([folder]).images
        for option, path in (("--csv", csv), ("--picture", picture)):
            if path:
                check_spares(path, [source for source, _ in images], option)
        if picture:
            formats.by_name(picture.suffix[1:])

    import torch

    from torch_hosvd.evaluation.comparison import Evaluation
    from torch_hosvd.folders import units
    from torch_hosvd.folders.method import Method
    from torch_hosvd.folders.ranks import choose_device
    from torch_hosvd.io import read_image

    with options.usage():
        torch_device = choose_device(device)
    if threads:
        torch.set_num_threads(threads)
    methods = {
        str(name): Method.of(name, preset, torch_device) for name in method or [options.LEARNED]
    }
    evaluation = Evaluation(methods, sigma, noise, blind)
    seeds, failed = itertools.count(seed), False
    with Progress("Evaluating", len(images), quiet=quiet) as progress:
        for path, name in images:
            try:
                pages = read_image(path, max_megapixels=max_megapixels).pages
                if any(page.is_complex() for page in pages):
                    raise ValueError(
                        "It is complex, but the scores are for real images. Save its magnitude."
                    )
                if not evaluation.rows and (warning := units.scale_warning(sigma, pages[0])):
                    complain(f"{path}: {warning}", "warning")
                for number, clean in enumerate(pages, 1):
                    first = None if evaluation.rows else picture
                    evaluation.add(str(name), number, clean, next(seeds), first)
            except (ValueError, OSError, RuntimeError) as error:
                complain(f"{path}: {explain(error, path)}")
                failed = True
            progress.advance(str(path))
    if evaluation.rows:
        rows = [
            (name, f"{s.psnr:.2f}", f"{s.ssim:.4f}", f"{s.ncc:.4f}", f"{s.seconds:.2f}")
            for name, s in evaluation.means().items()
        ]
        table([("method", "PSNR", "SSIM", "NCC", "seconds"), *rows])
    if csv:
        evaluation.write_csv(csv)
    raise typer.Exit(int(failed))
