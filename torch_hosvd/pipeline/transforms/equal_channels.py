"""Grey that is stored as several equal channels has the same noise in each, and is one channel."""

import torch
from torch import Tensor

from torch_hosvd.ops.checks import has_values, is_traced
from torch_hosvd.ops.derivatives import is_differentiated
from torch_hosvd.pipeline.frames import Frames, Prepared, Result


def merge(frames: Frames) -> Prepared | None:
    """The transform that gives a batch of the grey images, and one of any others.

    The frames of a stack stay together, and a sigma for each channel says that they differ.
    """
    x, sigma = frames.pixels, frames.sigma
    if x.shape[1] == 1 or (sigma is not None and sigma.shape[1] > 1):
        return None
    if is_traced() and sigma is not None:
        # A graph cannot drop channels. Their principal component has √C times the noise, and is all.
        equal = (x == x.narrow(1, 0, 1)).flatten(1).all(1).view(-1, 1, 1, 1)
        sigma = torch.where(equal, sigma * x.shape[1] ** 0.5, sigma)
        return [frames.with_sigma(sigma)], lambda results: results[0]
    if not has_values(x):
        return None
    is_grey = _are_grey(x)
    if frames.stack_axis:
        is_grey = [all(is_grey)] * len(x)
    if not any(is_grey):
        return [frames], lambda results: results[0]
    places = [[i for i, flag in enumerate(is_grey) if flag == kind] for kind in (True, False)]
    batches = [frames] if all(is_grey) else [frames.select(indices) for indices in places]
    grey, batches[0] = batches[0].pixels, _merged(batches[0])

    def restore(results: list[Result]) -> Result:
        images = [result.image.expand(-1, x.shape[1], -1, -1) for result in results]
        images[0] = torch.where(_is_constant(grey), grey, images[0])
        if len(results) == 1:
            return Result(images[0], results[0].reports)
        order = sorted(range(len(x)), key=(places[0] + places[1]).__getitem__)
        reports = results[0].reports + results[1].reports
        return Result(torch.cat(images)[order], reports and [reports[i] for i in order])

    return batches, restore


def _are_grey(x: Tensor) -> list[bool]:
    """Whether each image's channels equal its first, but for a constant last one such as alpha."""

    def is_grey(image: Tensor) -> bool:
        equal = [torch.equal(image[0], plane) for plane in image[1:]]
        return all(equal[:-1]) and (
            equal[-1] or (len(equal) > 1 and bool(_is_constant(image[-1:])))
        )

    return [is_grey(image) for image in x.detach()]


def _is_constant(x: Tensor) -> Tensor:
    return x.amax((-2, -1), keepdim=True) == x.amin((-2, -1), keepdim=True)


def _merged(frames: Frames) -> Frames:
    x = frames.pixels
    grey = x.narrow(1, 0, 1)
    if is_differentiated(x):  # the same values, with a gradient to every channel
        grey = grey + (x - x.detach()).mean(1, keepdim=True) - (grey - grey.detach())
    return frames._replace(pixels=grey)
