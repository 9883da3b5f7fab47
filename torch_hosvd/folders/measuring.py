"""Measuring the noise in files, in the same stacks as those in which they are denoised."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from torch_hosvd.api import estimate_noise
from torch_hosvd.folders.saved_noise import SavedNoise
from torch_hosvd.folders.stacks import finding, video
from torch_hosvd.folders.stacks.pages import sensor_of
from torch_hosvd.folders.stacks.stack import PageArray, Stack, array_of
from torch_hosvd.io import ImageFile
from torch_hosvd.io.files import in_rgb, load
from torch_hosvd.noise import NoiseModel
from torch_hosvd.pipeline import streaming
from torch_hosvd.pipeline.frames import Input
from torch_hosvd.pipeline.layout import Layout
from torch_hosvd.pipeline.sensor import Sensor


@dataclass(frozen=True)
class Measurement:
    """The noise of one stack or separate page.

    Attributes:
        file: The first file that holds it.
        part: The words that follow the file's name, to say which stack or page it is.
        planes: As for a ``Stack``.
        sigma_scale: The model's units in one unit of ``--sigma``.
    """

    model: NoiseModel
    sensor: Sensor
    file: Path
    part: str
    planes: str
    sigma_scale: float

    def __str__(self) -> str:
        equivalent = f"; as from --sigma {self.model.sigma / self.sigma_scale:.3g}"
        return f"{self.file}{self.part}: {self.model}" + equivalent * bool(self.planes)


@dataclass(frozen=True)
class Measurer:
    """The options of ``estimate``."""

    sensor: Sensor
    axes: str | None
    gauge: Path | None
    region: tuple[slice, slice] | None
    max_megapixels: float

    def read(self, path: Path) -> ImageFile:
        """Read a file as ``denoise`` would."""
        image = load(path, self.max_megapixels, yuv=not video.needs_rgb(self.sensor))
        if content := image._metadata.non_image:
            warnings.warn(f"{path}: It holds no picture, but {content}.", stacklevel=2)
        return image

    def measure(self, images: dict[Path, ImageFile]) -> Iterator[tuple[Measurement, Tensor]]:
        """Measure one file or a series. With each result come the frames that gave it."""
        names, samples = list(images), list(self._samples(list(images.values())))
        keys = [(min(stack.files), stack.planes) for stack, _ in samples]
        totals, numbers = Counter(keys), Counter[tuple[int, str]]()
        for (stack, frames), key in zip(samples, keys, strict=True):
            numbers[key] += 1
            part = f" and {len(stack.files) - 1} more" * (len(stack.files) > 1)
            part += f", {stack.planes}" * bool(stack.planes)
            if totals[key] > 1:
                part += f", {'stack' if len(frames) > 1 else 'page'} {numbers[key]}"
            model = estimate_noise(
                frames,
                gauge=self.gauge,
                region=self.region and _subsampled(self.region, stack.step),
                axes="TCYX",
                cfa=stack.sensor.cfa,
                nodata=stack.sensor.nodata,
                despeckle=self.sensor.despeckle,
                destripe=self.sensor.destripe,
            )
            file, scale = names[key[0]], stack.files[key[0]]
            yield Measurement(model, stack.sensor, file, part, stack.planes, scale), frames

    def summary(self, images: dict[Path, ImageFile], measured: Sequence[Measurement]) -> SavedNoise:
        """The median model of what was measured in these images, for ``--noise-model``."""
        (name, image), *_ = images.items()
        if not (yuv := image._metadata.yuv):
            return SavedNoise(_median(measured, ""))
        pictures = [measurement for measurement, _ in self.measure({name: in_rgb(image)})]
        planes = {planes: _median(measured, planes) for planes in ("luma", "chroma")}
        return SavedNoise(_median(pictures, ""), yuv.title, planes)

    def _samples(self, files: list[ImageFile]) -> Iterator[tuple[Stack, Tensor]]:
        """The frames to measure, with their stack. A page that is in none is one by itself."""
        stacks = finding.stacks_of(files, self.axes, self.sensor) if files else []
        stacked = {index for stack in stacks for index in stack.files}
        for index in sorted(set(range(len(files))) - stacked):
            sensor = sensor_of(files[index], self.sensor)
            pages = (array_of(ImageFile([page]), None) for page in files[index].pages)
            stacks += [Stack(page, sensor, {index: 1.0}) for page in pages]
        return ((stack, frames) for stack in stacks for frames in _sample_frames(stack.array))


def _sample_frames(array: PageArray) -> list[Tensor]:
    """For each stack in an array, or each separate image, the frames to estimate noise from."""
    layout = Layout.of(array, array.axes)
    if not layout.stack_axis:
        return [x for run in layout.runs() for x in layout.frames(array, run).split(1)]
    each = (streaming.sample_indices(layout, run) for run in layout.runs())
    distinct = {repr(indices): indices for indices in each}.values()
    return [streaming.sample(Input(array), layout, indices).image for indices in distinct]


def _subsampled(region: tuple[slice, slice], step: tuple[int, int]) -> tuple[slice, slice]:
    rows, columns = (
        slice(*(end and int(end / factor) for end in (span.start, span.stop)))
        for span, factor in zip(region, step, strict=True)
    )
    return rows, columns


def _median(measurements: Sequence[Measurement], planes: str) -> NoiseModel:
    models = [measurement.model for measurement in measurements if measurement.planes == planes]
    return sorted(models, key=lambda model: model.sigma)[len(models) // 2]
