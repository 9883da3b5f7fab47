"""``torch-hosvd estimate``."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.terminal import complain, say


def command(
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT...", help="Files and folders.")],
    max_megapixels: options.Limit = 500,
) -> None:
    """Measure the noise in each file, in the file's levels."""
    from torch_hosvd.batch.plan import find_images
    from torch_hosvd.batch.removal import measure
    from torch_hosvd.batch.report import explain
    from torch_hosvd.io import read_image

    with options.usage():
        found = find_images(inputs)
    failed = False
    for path, _ in found.images:
        try:
            pages = read_image(path, max_megapixels=max_megapixels).pages
            for number, page in enumerate(pages, 1):
                name = f"{path}, page {number}" if len(pages) > 1 else path
                say(f"{name}: sigma {measure(page):.4g}")
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            complain(f"{path}: {explain(error, path)}")
            failed = True
    raise typer.Exit(int(failed))
