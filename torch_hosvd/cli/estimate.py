"""``torch-hosvd estimate``."""

import re
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.streams import Streams
from torch_hosvd.cli.terminal import complain, plain, say
from torch_hosvd.folders import series
from torch_hosvd.folders.jobs import Job, check_spares
from torch_hosvd.folders.report import explain
from torch_hosvd.folders.search import find_images
from torch_hosvd.names import check_axes


def command(
    inputs: options.Inputs,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Chart the first six by position, intensity, scale and frequency."
        ),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write one file's model, for denoise --noise-model."),
    ] = None,
    region: Annotated[
        str | None,
        typer.Option(
            metavar="ROWS,COLUMNS", help="Measure in this area without detail, such as 0:64,-96:."
        ),
    ] = None,
    gauge: options.Gauge = None,
    axes: options.Axes = None,
    cfa: options.Cfa = None,
    nodata: options.Nodata = None,
    despeckle: Annotated[
        bool, typer.Option("--despeckle", help="Measure what denoise --despeckle leaves.")
    ] = False,
    destripe: Annotated[
        bool, typer.Option("--destripe", help="Measure what denoise --destripe leaves.")
    ] = False,
    max_megapixels: options.Limit = 500,
) -> None:
    """Describe the noise in each file, in the file's units."""
    with Streams() as streams:
        with options.usage():
            paths = [path for path, _ in find_images(streams.inputs(inputs)).images]
            jobs = series.marked([Job(p, p) for p in paths], lambda _: False, max_megapixels)
            groups = [[job.source for job in group] for group in series.grouped(jobs)]
            if save and len(groups) != 1:
                raise ValueError(
                    f"--save takes one image or series, but there are {len(groups)}. Name one."
                )
            if region is not None and gauge:
                raise ValueError("--region and --gauge each decide how to measure. Give only one.")
            area = None if region is None else _slices(region)
            if plot:
                check_spares(plot, [*paths, *filter(None, [gauge, save])], "--plot")
            if save:
                check_spares(save, [*paths, *filter(None, [gauge])], "--save")
        if not _estimate(
            [{path: streams.shown(path) for path in group} for group in groups],
            plot,
            save,
            gauge=gauge,
            region=area,
            axes=axes,
            cfa=cfa,
            nodata=nodata,
            despeckle=despeckle,
            destripe=destripe,
            max_megapixels=max_megapixels,
        ):
            raise typer.Exit(1)


def _slices(region: str) -> tuple[slice, slice]:
    match = re.fullmatch(r"\[?(-?\d+)?:(-?\d+)?,(-?\d+)?:(-?\d+)?]?", "".join(region.split()))
    if match is None:
        raise ValueError(
            f"--region {region} must be TOP:BOTTOM,LEFT:RIGHT in pixels, such as 0:64,100:200. As in "
            "Python, a number may be left out, and a negative one counts from the end."
        )
    top, bottom, left, right = (None if end is None else int(end) for end in match.groups())
    return slice(top, bottom), slice(left, right)


def _estimate(
    groups: list[dict[Path, Path]],
    plot: Path | None,
    save: Path | None,
    *,
    gauge: Path | None,
    region: tuple[slice, slice] | None,
    axes: str | None,
    cfa: str | None,
    nodata: float | None,
    despeckle: bool,
    destripe: bool,
    max_megapixels: float,
) -> bool:
    from torch_hosvd.evaluation import chart
    from torch_hosvd.folders.measuring import Measurer
    from torch_hosvd.io import atomic, spool
    from torch_hosvd.noise.estimators.network import load_estimator
    from torch_hosvd.pipeline.sensor import Sensor

    with options.usage():
        figure = plot and chart.new_figure(plot)
        if gauge is not None:
            load_estimator(gauge)  # a bad file is refused once, and not for each image
        sensor = Sensor(cfa=cfa, nodata=nodata, despeckle=despeckle, destripe=destripe)
        if axes is not None:
            check_axes(axes)
    measurer = Measurer(sensor, axes, gauge, region, max_megapixels)
    failed, curves = False, list[chart.Curves]()
    for names in groups:
        images, first = {}, next(iter(names))
        with spool.beside(save or plot or Path(tempfile.gettempdir(), first.name)):
            for path, name in names.items():
                try:
                    images[name] = measurer.read(path)
                except (ValueError, OSError, RuntimeError) as error:
                    complain(f"{name}: {explain(error, path)}")
                    failed = True
            try:
                measurements = []
                for measurement, frames in measurer.measure(images):
                    say(str(measurement))
                    measurements.append(measurement)
                    if plot and len(curves) < chart.MOST_CURVES:
                        label = plain(measurement.file.name) + measurement.part
                        curves.append(
                            chart.Curves.of(label, measurement.model, frames, measurement.sensor)
                        )
                noise = measurer.summary(images, measurements) if save and images else None
            except (ValueError, OSError, RuntimeError) as error:
                complain(f"{names[first]}: {explain(error, first)}")
                failed, noise = True, None
        if save and noise:
            with atomic.replacing(save) as file:
                file.write(noise.to_json().encode())
    if plot and curves:
        chart.write_chart(plot, figure, curves)
    return not failed
