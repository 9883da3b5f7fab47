"""``torch-hosvd denoise``."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.terminal import complain, say

if TYPE_CHECKING:
    from torch_hosvd.folders.report import Result


def command(
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT", help="Files and folders.")],
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="PATH", help="A folder, or a name for one file."),
    ],
    sigma: Annotated[
        float | None,
        typer.Option(
            min=0,
            callback=options.finite,
            help="The noise's standard deviation in the file's units; by default measured.",
        ),
    ] = None,
    strength: Annotated[
        float,
        typer.Option(min=0, callback=options.finite, help="Scales the noise: more is smoother."),
    ] = 1.0,
    preset: options.Preset = options.BALANCED,
    method: options.Method = options.LEARNED,
    weights: Annotated[
        Path | None,
        typer.Option(
            exists=True, dir_okay=False, help="From train-shrinkage; the noise is taken as white."
        ),
    ] = None,
    device: options.Device = "auto",
    batch_size: Annotated[
        int | None, typer.Option(min=1, help="Images per call; by default 8 on a GPU, 1 on CPU.")
    ] = None,
    threads: options.Threads = None,
    format: Annotated[
        str | None,
        typer.Option(help="png, jpg, tif, webp, bmp, pgm, ppm or npy; by default the input's."),
    ] = None,
    quality: Annotated[int, typer.Option(min=1, max=100, help="Of JPEG and lossy WebP.")] = 95,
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
    import torch

    from torch_hosvd.folders.jobs import check_spares, plan
    from torch_hosvd.folders.method import Method
    from torch_hosvd.folders.pipeline import Pipeline
    from torch_hosvd.folders.ranks import choose_device, joined
    from torch_hosvd.folders.report import write_report
    from torch_hosvd.io.atomic import sweep

    with options.usage():
        where = choose_device(device)
        jobs, others = plan(inputs, output, format)
        if report:
            check_spares(report, [p for job in jobs for p in (job.source, job.target)], "--report")
        denoiser = Method.of(method, preset, where, strength, weights)
    if threads:
        torch.set_num_threads(threads)
    batch_size = batch_size or (1 if where.type == "cpu" else 8)
    pipeline = Pipeline(denoiser, sigma, batch_size, overwrite, quality, max_megapixels)
    results: list[Result] = []
    with joined() as ranks:
        mine = ranks.share(jobs)
        if report and ranks.rank == 0:
            sweep([report])
            write_report(report, [])  # a report that cannot be written fails before the work
        try:
            with Progress("Denoising", len(mine), quiet=quiet, bar=ranks.count == 1) as progress:
                for result in pipeline.run(mine):
                    results.append(result)
                    if result.outcome == "skipped":
                        progress.skip()
                    else:
                        progress.advance(_describe(result))
            results = ranks.gather(results)
        finally:  # after Ctrl-C too
            if ranks.rank == 0:
                results.sort(key=lambda result: result.job.source)
                _summarise(results, others, quiet)
                if report:
                    write_report(report, results)
    # torchrun ends every rank once one fails, so only the one that reports may do so.
    if ranks.rank == 0 and any(result.error for result in results):
        raise typer.Exit(1)


def _describe(result: "Result") -> str:
    if result.error:
        return f"{result.job.source}: failed"
    return f"{result.job.source}: {result.noise}, {result.seconds:.2f} s"


def _summarise(results: "list[Result]", others: int, quiet: bool) -> None:
    for result in results:
        if result.error:
            complain(f"{result.job.source}: {result.error}")
    counts = Counter(result.outcome for result in results)
    summary = (
        f"{counts['denoised']} denoised, {counts['skipped']} skipped, {counts['failed']} failed."
    )
    if counts["skipped"]:
        summary += " Skipped outputs exist already; --overwrite replaces them."
    if others:
        summary += f" Other files, left alone: {others}."
    if not quiet:
        say(summary)
