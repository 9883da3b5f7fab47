"""``torch-hosvd denoise``."""

import gc
import sys
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from torch_hosvd import __version__
from torch_hosvd.cli import options
from torch_hosvd.cli.run import Run
from torch_hosvd.cli.streams import Streams
from torch_hosvd.folders.jobs import check_spares, plan
from torch_hosvd.folders.report import check_report
from torch_hosvd.names import check_axes


class Dtype(StrEnum):
    FLOAT32 = "float32"


def command(
    inputs: options.Inputs,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A folder, a name for one file, or - for standard output.",
        ),
    ],
    sigma: Annotated[
        float | None,
        options.amount("The noise's standard deviation in the file's units; by default measured."),
    ] = None,
    strength: Annotated[float, options.amount("Scales the noise: more is smoother.")] = 1.0,
    grain: Annotated[
        float, options.amount("The share of the removed noise to put back, up to 1.")
    ] = 0.0,
    preset: options.Preset = options.BALANCED,
    method: options.Method = options.LEARNED,
    weights: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="From train-shrinkage."),
    ] = None,
    gauge: options.Gauge = None,
    noise_model: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="From estimate --save, for all files."),
    ] = None,
    axes: options.Axes = None,
    cfa: options.Cfa = None,
    nodata: options.Nodata = None,
    despeckle: Annotated[
        bool, typer.Option("--despeckle", help="Also remove hot and dead pixels and fireflies.")
    ] = False,
    destripe: Annotated[
        bool,
        typer.Option("--destripe", help="Also remove row and column offsets, and interference."),
    ] = False,
    rician: Annotated[
        bool, typer.Option("--rician", help="Also remove the noise floor of magnitude MRI.")
    ] = False,
    denoise_all: Annotated[
        bool,
        typer.Option(
            "--denoise-all", help="Also denoise labels, masks, doses, vectors and error planes."
        ),
    ] = False,
    device: options.Device = "auto",
    batch_size: Annotated[
        int | None, typer.Option(min=1, help="Images per call; by default 8 on a GPU, 1 on CPU.")
    ] = None,
    threads: options.Threads = None,
    format: Annotated[
        str | None,
        typer.Option(help="A suffix, such as png, jpg, tif, avif or fits; by default the input's."),
    ] = None,
    dtype: Annotated[
        Dtype | None,
        typer.Option(help="Write unrounded values, in the file's units; low counts need that."),
    ] = None,
    quality: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=100,
            help="Of JPEG, WebP, AVIF, JPEG XL and video; by default 95, or lossless.",
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace existing outputs instead of skipping them.")
    ] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each file's outcome as JSON Lines.")
    ] = None,
    max_megapixels: options.Limit = 500,
    quiet: options.Quiet = False,
) -> None:
    """Denoise files and folders. Run it again to resume.

    Subfolders are mirrored, and each file keeps its format, depth, alpha and metadata.
    """
    with Streams() as streams:
        with options.usage():
            if weights and method != options.LEARNED:
                raise ValueError(f"--method {method} has no weights. Leave out one of the two.")
            ways = {"--sigma": sigma, "--noise-model": noise_model, "--gauge": gauge}
            if len(given := [flag for flag, value in ways.items() if value is not None]) > 1:
                raise ValueError(f"{' and '.join(given)} each decide the noise. Give only one.")
            if grain > 1:
                raise ValueError(f"--grain {grain:g} is a share. Give a number from 0 to 1.")
            if axes is not None:
                check_axes(axes)
            sources = streams.inputs(inputs)
            jobs, others = plan(sources, streams.output(output, sources), format)
            if report:
                check_report(report, jobs)
                check_spares(report, list(filter(None, [weights, gauge, noise_model])), "--report")

        torch = _import_torch()

        from torch_hosvd.folders.batch import BatchRun
        from torch_hosvd.folders.method import Method
        from torch_hosvd.folders.ranks import choose_device
        from torch_hosvd.pipeline.sensor import Sensor

        with options.usage():
            where, sensor = (
                choose_device(device),
                Sensor(
                    cfa=cfa, nodata=nodata, despeckle=despeckle, destripe=destripe, rician=rician
                ),
            )
            denoiser = Method.of(
                method,
                preset,
                where,
                strength=strength,
                grain=grain,
                weights=weights,
                gauge=gauge,
                noise_model=noise_model,
            )
        if threads:
            torch.set_num_threads(threads)
        pipeline = BatchRun(
            denoiser,
            sigma,
            batch_size=batch_size or (1 if where.type == "cpu" else 8),
            overwrite=overwrite,
            quality=quality,
            floats=dtype is not None,
            all_data=denoise_all,
            axes=axes,
            sensor=sensor,
            max_megapixels=max_megapixels,
            history=_history(
                method=method,
                preset=preset,
                sigma=sigma,
                strength=strength,
                weights=weights and weights.name,
                gauge=gauge and gauge.name,
                noise=noise_model and noise_model.name,
                axes=axes,
                cfa=cfa,
                nodata=nodata,
                despeckle=despeckle or None,
                destripe=destripe or None,
                rician=rician or None,
                grain=grain or None,
            ),
            planned={job.target for job in jobs},
        )
        if not Run(pipeline, streams, report, others, quiet).do(jobs):
            raise typer.Exit(1)


def _import_torch() -> Any:
    """Keep the garbage collector off torch's many objects, which would cost a fifth of the start."""
    if "torch" not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module("torch")
        finally:
            gc.freeze()
            gc.enable()
    return import_module("torch")


def _history(**settings: object) -> str:
    """The settings that decide the result. DICOM's new UIDs follow from them."""
    given = ", ".join(f"{name} {value}" for name, value in settings.items() if value is not None)
    return f"Denoised by torch-hosvd {__version__}: {given}"
