"""Transforms that leave only frames with noise of their own, and of one kind, in each stack."""

import itertools

import torch

from torch_hosvd.noise import temporal
from torch_hosvd.ops.checks import has_values
from torch_hosvd.pipeline.frames import Frames, Prepared, Report, Result


def without_repeats(frames: Frames) -> Prepared | None:
    """Leave out blank frames, which stay as they are, and repeated ones, which change as the first did.

    Noise that several frames share would be kept as signal.
    """
    x, sigma = frames.pixels, frames.sigma
    if not (frames.stack_axis and len(x) > 1 and has_values(x)):
        return None
    if sigma is not None and not (sigma == sigma[:1]).all():  # it says that the frames differ
        return None
    blank = (x.amax((2, 3)) == x.amin((2, 3))).all(1).tolist()
    repeated = temporal.repeats(x.detach())
    after_blank = [False, *blank[:-1]]
    is_new = [
        not empty and (first or not again)
        for empty, first, again in zip(blank, after_blank, repeated, strict=True)
    ]
    if all(is_new) or not any(is_new):
        return None
    kept = frames.select([i for i, new in enumerate(is_new) if new])
    sources = [max(count - 1, 0) for count in itertools.accumulate(is_new)]

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        image = image[sources] + (x - kept.pixels[sources])
        is_blank = torch.tensor(blank, device=x.device).view(-1, 1, 1, 1)
        reports = reports and [
            Report(0.0) if empty else reports[i] for i, empty in zip(sources, blank, strict=True)
        ]
        return Result(torch.where(is_blank, x, image), reports)

    return [kept], restore


def resliced(frames: Frames) -> Prepared | None:
    """Slice a volume along the axis on which its noise is independent, such as a tomogram's tilt axis.

    The noise's correlation then lies within the slices, where its spectrum describes it.
    """
    x = frames.pixels
    if not (
        frames.stack_axis == "Z"
        and has_values(x)
        and (dim := temporal.independent_axis(x.detach()))
    ):
        return None

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        if reports:  # each of the user's slices crosses all of these
            middle = len(reports) // 2
            reports = [
                reports[middle]._replace(warnings=reports[0].warnings or reports[middle].warnings)
            ] * len(x)
        return Result(image.transpose(0, dim), reports)

    return [frames._replace(pixels=x.transpose(0, dim).contiguous())], restore


def between_cuts(frames: Frames) -> Prepared | None:
    """Give each part of a stack whose noise is to be measured a batch, and so an estimate, of its own."""
    x = frames.pixels
    if not (frames.stack_axis and has_values(x) and (cuts := temporal.cuts(x.detach()))):
        return None

    def restore(results: list[Result]) -> Result:
        reports = [report for result in results for report in result.reports]
        return Result(torch.cat([result.image for result in results]), reports)

    return [frames.select(slice(*ends)) for ends in itertools.pairwise([0, *cuts, len(x)])], restore
