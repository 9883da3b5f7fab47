"""The stacks of a video: its luma and its chroma, and of an interlaced one each field of those.

U and V stay together, as they share their edges. Luma as a third channel makes neither it nor them
cleaner. The upper and the lower fields are two stacks: in one, still detail would seem to jump by half
a line from field to field.
"""

from torch_hosvd.folders.stacks.pages import sensor_of
from torch_hosvd.folders.stacks.stack import Stack, array_of
from torch_hosvd.io import ImageFile
from torch_hosvd.pipeline.sensor import Sensor


def needs_rgb(options: Sensor) -> bool:
    """Whether an option is about the values of the picture, which luma and chroma do not hold."""
    return bool(options.cfa or options.nodata is not None or options.rician)


def stacks_of(image: ImageFile, axes: str | None, options: Sensor) -> list[Stack]:
    """The stacks of a video, with those of its luma first."""
    metadata, sensor, stacks = image._metadata, sensor_of(image, options), []
    parts = [("", image.pages, 1.0, (1, 1))]
    if yuv := metadata.yuv:
        parts = [
            ("luma", image.pages[::2], yuv.luma_gain, (1, 1)),
            ("chroma", image.pages[1::2], yuv.chroma_gain, yuv.pixel_format.subsampling),
        ]
    for planes, pages, gain, (rows, columns) in parts:
        # The rows of subsampled chroma alternate between the fields too. A mosaic needs all its rows.
        fields = min(2, pages[0].shape[1]) if metadata.is_interlaced and not sensor.cfa else 1
        for field in range(fields):
            part = ImageFile([page[:, field::fields] for page in pages], [], metadata)
            array, step = array_of(part, axes), (rows * fields, columns)
            stacks.append(Stack(array, sensor, {0: gain}, planes, gain, step))
    return stacks
