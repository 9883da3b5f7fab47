"""Which pages of some files are denoised together."""

from collections.abc import Sequence

from torch_hosvd.folders.stacks import scans, video
from torch_hosvd.folders.stacks.pages import Pages, sensor_of
from torch_hosvd.folders.stacks.stack import Stack
from torch_hosvd.io import ImageFile
from torch_hosvd.pipeline.sensor import Sensor


def stacks_of(images: Sequence[ImageFile], axes: str | None, options: Sensor) -> list[Stack]:
    """The stacks in one file, or in the files of one series.

    A file that is in none of them is a single picture, or has pages that differ in size.
    """
    if images[0].format == "video":
        return video.stacks_of(images[0], axes, options)
    placed = {file: image for file, image in enumerate(images) if image._metadata.places}
    if sum(len(image.pages) for image in placed.values()) < 2 or not scans.allows_volumes(axes):
        placed = {}
    stacks = scans.stacks_of(placed, axes, options)
    for file, image in enumerate(images):
        if file not in placed and (array := Pages.of(image, axes)):
            stacks.append(Stack(array, sensor_of(image, options), {file: 1.0}))
    return stacks
