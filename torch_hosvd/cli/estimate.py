"""``torch-hosvd estimate``."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.terminal import complain, plain, say


def command(
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT", help="Files and folders.")],
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Chart the first ten by brightness and by frequency."),
    ] = None,
    max_megapixels: options.Limit = 500,
) -> None:
    """Describe the noise in each file, in the file's units."""
    from torch_hosvd.api import estimate_noise
    from torch_hosvd.evaluation import chart
    from torch_hosvd.folders.jobs import check_spares, find_images
    from torch_hosvd.folders.report import explain
    from torch_hosvd.io import read_image

    with options.usage():
        paths = [path for path, _ in find_images(inputs).images]
        if plot:
            check_spares(plot, paths, "--plot")
            figure = chart.new_figure(plot)
    failed, curves = False, list[chart.Curves]()
    for path in paths:
        try:
            pages = read_image(path, max_megapixels=max_megapixels).pages
            models = [estimate_noise(page) for page in pages]
        except (ValueError, OSError, RuntimeError) as error:
            complain(f"{path}: {explain(error, path)}")
            failed = True
            continue
        for number, (page, model) in enumerate(zip(pages, models, strict=True), 1):
            which = f", page {number}" if len(pages) > 1 else ""
            say(f"{path}{which}: {model}")
            if plot and len(curves) < chart.MOST_CURVES:
                curves.append(chart.Curves.of(plain(path.name) + which, model, page))
    if plot and curves:
        chart.write_chart(plot, figure, curves)
    raise typer.Exit(int(failed))
