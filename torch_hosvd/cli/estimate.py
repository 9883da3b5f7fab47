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
from torch_hosvd.names import check_axes


def command(
    inputs: options.Inputs,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Chart the first six by place, brightness and scale."),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write one file's model, for denoise --noise-model."),
    ] = None,
    gauge: options.Gauge = None,
    axes: options.Axes = None,
    cfa: options.Cfa = None,
    nodata: options.Nodata = None,
    max_megapixels: options.Limit = 500,
) -> None:
    """Describe the noise in each file, in the file's units."""
    with Streams() as streams:
        with options.usage():
            paths = [path for path, _ in find_images(streams.inputs(inputs)).images]
            if save and len(paths) != 1:
                raise ValueError(f"--save takes one image, but there are {len(paths)}. Name one.")
            if plot:
                check_spares(plot, [*paths, *filter(None, [gauge, save])], "--plot")
            if save:
                check_spares(save, [*paths, *filter(None, [gauge])], "--save")
        names = {path: streams.shown(path) for path in paths}
        if not _estimate(names, plot, save, gauge, (axes, cfa, nodata), max_megapixels):
            raise typer.Exit(1)


def _estimate(
    names: dict[Path, Path],
    plot: Path | None,
    save: Path | None,
    gauge: Path | None,
    described: tuple[str | None, str | None, float | None],
    max_megapixels: float,
) -> bool:
    from torch_hosvd.api import estimate_noise
    from torch_hosvd.core.convert import floating
    from torch_hosvd.core.sensor import Sensor
    from torch_hosvd.evaluation import chart
    from torch_hosvd.folders.method import check_gauge
    from torch_hosvd.folders.pages import samples_of, sensor_of
    from torch_hosvd.io import atomic, read_image

    with options.usage():
        figure = plot and chart.new_figure(plot)
        check_gauge(gauge)
        axes, sensor = described[0], Sensor(*described[1:])
        if axes is not None:
            check_axes(axes)
    failed, curves = False, list[chart.Curves]()
    for path, name in names.items():
        try:
            image = read_image(path, max_megapixels=max_megapixels)
            pages, own = samples_of(image, axes), sensor_of(image, sensor)
            models = [
                estimate_noise(frames, gauge=gauge, axes="TCYX", cfa=own.cfa, nodata=own.nodata)
                for frames in pages
            ]
        except (ValueError, OSError, RuntimeError) as error:
            complain(f"{name}: {explain(error, path)}")
            failed = True
            continue
        for number, (frames, model) in enumerate(zip(pages, models, strict=True), 1):
            which = f", {'stack' if len(frames) > 1 else 'page'} {number}" if len(pages) > 1 else ""
            say(f"{name}{which}: {model}")
            if plot and len(curves) < chart.MOST_CURVES:
                page = own.plain(floating(frames[:1]), own.missing(frames[:1], None))[0]
                curves.append(chart.Curves.of(plain(name.name) + which, model, page))
        if save:  # of several, the one whose noise is the median
            with atomic.replacing(save) as file:
                file.write(
                    sorted(models, key=lambda m: m.sigma)[len(models) // 2].to_json().encode()
                )
    if plot and curves:
        chart.write_chart(plot, figure, curves)
    return not failed
