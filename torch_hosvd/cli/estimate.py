"""``torch-hosvd estimate``."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.streams import Streams
from torch_hosvd.cli.terminal import complain, plain, say
from torch_hosvd.folders.jobs import check_spares
from torch_hosvd.folders.report import explain
from torch_hosvd.folders.search import find_images


def command(
    inputs: options.Inputs,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Chart the first ten by brightness and by frequency."),
    ] = None,
    max_megapixels: options.Limit = 500,
) -> None:
    """Describe the noise in each file, in the file's units."""
    with Streams() as streams:
        with options.usage():
            paths = [path for path, _ in find_images(streams.inputs(inputs)).images]
            if plot:
                check_spares(plot, paths, "--plot")
        if not _estimate({path: streams.shown(path) for path in paths}, plot, max_megapixels):
            raise typer.Exit(1)


def _estimate(names: dict[Path, Path], plot: Path | None, max_megapixels: float) -> bool:
    from torch_hosvd.api import estimate_noise
    from torch_hosvd.evaluation import chart
    from torch_hosvd.folders.pages import Pages
    from torch_hosvd.io import read_image

    with options.usage():
        figure = plot and chart.new_figure(plot)
    failed, curves = False, list[chart.Curves]()
    for path, name in names.items():
        try:
            image = read_image(path, max_megapixels=max_megapixels)
            pages = list(map(Pages.of(image).plain, image.pages))
            models = [estimate_noise(page) for page in pages]
        except (ValueError, OSError, RuntimeError) as error:
            complain(f"{name}: {explain(error, path)}")
            failed = True
            continue
        for number, (page, model) in enumerate(zip(pages, models, strict=True), 1):
            which = f", page {number}" if len(pages) > 1 else ""
            say(f"{name}{which}: {model}")
            if plot and len(curves) < chart.MOST_CURVES:
                curves.append(chart.Curves.of(plain(name.name) + which, model, page))
    if plot and curves:
        chart.write_chart(plot, figure, curves)
    return not failed
