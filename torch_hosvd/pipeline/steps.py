"""The five steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_hosvd import ops, progress
from torch_hosvd.noise import NoiseModel, description, outliers, stated, stripes
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators import Estimator, poisson_gaussian
from torch_hosvd.noise.estimators.choice import estimate_with
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.ops.checks import as_sigma, check_values, has_values
from torch_hosvd.pipeline import diagnostics
from torch_hosvd.pipeline.frames import Frames, Input, Prepared, Report, Result, Transform
from torch_hosvd.pipeline.sensor import PLAIN, Sensor
from torch_hosvd.pipeline.transforms import (
    background,
    complex_values,
    compose,
    conversion,
    equal_channels,
    extremes,
    grain,
    missing,
    mosaic,
    rician,
    subspace,
)

ONE_IMAGE = "estimate_noise takes one image with pixels in it. Pass a batch's one by one."


class Method(NamedTuple):
    """A denoiser as the pipeline sees it.

    Attributes:
        remove: Maps floating ``(B, C, H, W)``, its white noise and its stack axis to the result.
        remove_mapped: The same for a map of the noise, if it reads one.
        takes_sigma_map: Whether sigma may differ from pixel to pixel.
        takes_subspace: Whether many channels are handed to it as a few components.
        takes_any_channels: Whether it may be handed fewer channels than the user's image has.
        measures_noise: Whether it measures noise that was not given by itself, and so gets None.
    """

    remove: Callable[[Tensor, NoiseEstimate | None, str], Tensor]
    remove_mapped: Callable[[Tensor, NoiseMap, str], Tensor] | None = None
    takes_sigma_map: bool = True
    takes_subspace: bool = False
    takes_any_channels: bool = True
    measures_noise: bool = False


#: For a pipeline that only prepares and estimates.
NO_METHOD = Method(lambda x, noise, stack_axis: x)


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """A method, and the arguments of ``denoise()`` that are the same for all images.

    Attributes:
        model: The noise of images that have no sigma, in place of measuring it.
        estimator: What measures it, in place of the default.
        reports: Whether to diagnose. That takes time, and waits for the device.
    """

    method: Method = NO_METHOD
    sensor: Sensor = PLAIN
    strength: float = 1.0
    grain: float = 0.0
    model: NoiseModel | None = None
    estimator: Estimator | None = None
    reports: bool = False

    def __call__(self, source: Input) -> Result:
        """Denoise the user's images, and return the same kind, shape, dtype and device."""
        frames, restore = conversion.to_frames(source, self.sensor)
        image, reports = self.run(frames)
        if reports and conversion.holds_integers(source.image):
            reports = diagnostics.with_warnings(reports, diagnostics.rounding(frames, image))
        return Result(restore(image), reports)

    def run(self, frames: Frames) -> Result:
        """Denoise floating ``(B, C, H, W)``."""
        if frames.pixels.numel() == 0:
            return Result(frames.pixels.clone(), [Report(0.0)] * len(frames.pixels) * self.reports)
        with ops.full_precision(frames.pixels):
            batches, restore = self.prepare(frames)
            results = []
            for batch in progress.each(batches):
                noise = self.estimate_noise(batch)
                image = self.denoise(batch, noise)
                results.append(Result(image, self.diagnose(batch, noise, image)))
            return restore(results)

    def measure(self, source: Input) -> NoiseModel:
        """Only prepare one image, or frames of one stack, and estimate their noise."""
        frames = conversion.to_frames(source, self.sensor)[0]
        if frames.pixels.numel() == 0 or (len(frames.pixels) > 1 and not frames.stack_axis):
            raise ValueError(ONE_IMAGE)
        (batch,), _ = self.prepare(frames)
        noise = self.estimate_noise(batch._replace(sample=batch))
        assert noise is not None
        return description.to_model(noise, batch.pixels)

    def prepare(self, frames: Frames) -> Prepared:
        """The batches that the method is given, and the function that restores their results."""
        transforms: list[Transform] = [
            self.sensor.check,
            complex_values.split,
            partial(mosaic.pack, self.sensor.cfa),
            missing.fill,
            self._check,
            extremes.set_aside,
            background.keep_zeros,
        ]
        if self.sensor.despeckle:  # a second round finds the pixels that stood beside another
            transforms += [partial(_corrected, outliers.despeckled)] * 2
        if self.sensor.destripe:
            transforms.append(partial(_corrected, lambda x: x - stripes.pattern(x)))
        transforms.append(partial(grain.keep, self.grain))
        if self.sensor.rician:
            transforms.append(rician.remove_floor)
        # A model of several channels says that they differ, even in a frame where they do not.
        if self.method.takes_any_channels and not (self.model and self.model.channels > 1):
            transforms.append(equal_channels.merge)
        if self.method.takes_subspace and self.strength > 0:
            transforms.append(self._project)
        return compose(transforms, frames)

    def estimate_noise(self, frames: Frames) -> NoiseEstimate | None:
        """The noise of a prepared batch: as it was given, or else as it is measured."""
        noise = self._known_noise(frames)
        if noise is None and not self.method.measures_noise:
            noise = estimate_with(self.estimator, frames.pixels, _sample(frames))
        return noise

    def denoise(self, frames: Frames, noise: NoiseEstimate | None) -> Tensor:
        """Run the method on a prepared batch."""
        noise, remove_mapped = noise and noise.times(self.strength), self.method.remove_mapped
        if noise and noise.map and remove_mapped and self.strength:
            return remove_mapped(frames.pixels, noise.map, frames.stack_axis)
        if (
            noise
            and isinstance(noise.sigma, float)
            and not (noise.sigma or self.method.measures_noise)
        ):
            return frames.pixels.clone()
        return self.method.remove(frames.pixels, noise, frames.stack_axis)

    def diagnose(self, frames: Frames, noise: NoiseEstimate | None, result: Tensor) -> list[Report]:
        """A report on each image of a prepared batch, if any are wanted."""
        if not (self.reports and noise):
            return []
        reports = [Report(*summary) for summary in description.summaries(noise, len(result))]
        if noise.map and self.method.remove_mapped and self.strength:
            warnings = diagnostics.check(frames.pixels, result, noise, self.strength)
            reports = diagnostics.with_warnings(reports, warnings)
        if not self.sensor.destripe and self.strength:
            reports = diagnostics.with_warnings(reports, diagnostics.patterns(frames, reports))
        return reports

    def _known_noise(self, frames: Frames) -> NoiseEstimate | None:
        """The noise that was given, or that follows from the images' being raw frames."""
        x, model = frames.pixels, self.model
        if frames.noise is not None:
            return frames.noise
        if self.sensor.cfa and self.estimator is None:
            noise = (
                poisson_gaussian.from_model(model, x)
                if model
                else poisson_gaussian.estimate(x, _sample(frames))
            )
            if noise is not None and self.method.takes_sigma_map:
                return noise
            if noise is not None:
                return noise._replace(
                    sigma=as_sigma(noise.sigma, x).square().mean((2, 3), True).sqrt()
                )
        return None if model is None else stated.from_model(model, x)

    def _check(self, frames: Frames) -> None:
        """Refuse what the missing samples do not account for. This is the first look at the values."""
        x, noise = frames.pixels, frames.noise
        check_values(x.detach(), noise and as_sigma(noise.sigma, x).detach() * self.strength)
        if frames.sample:
            check_values(frames.sample.pixels.detach())

    def _project(self, frames: Frames) -> Prepared | None:
        if frames.pixels.shape[1] <= subspace.FEW_CHANNELS or not has_values(frames.pixels):
            return None
        noise = self._known_noise(frames)
        if noise is not None and noise.map is not None:  # a map has components of its own
            return None
        return subspace.project(self.strength, frames._replace(noise=noise))


def _sample(frames: Frames) -> Tensor | None:
    return None if frames.sample is None else frames.sample.pixels


def _corrected(correct: Callable[[Tensor], Tensor], frames: Frames) -> Prepared:
    """A transform that is not undone."""
    sample = frames.sample and frames.sample._replace(pixels=correct(frames.sample.pixels))
    return [frames._replace(pixels=correct(frames.pixels), sample=sample)], lambda results: results[
        0
    ]
