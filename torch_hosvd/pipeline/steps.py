"""The five steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops, progress
from torch_hosvd.noise import NoiseModel, description, outliers, stated, stripes, temporal
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators import Estimator, poisson_gaussian
from torch_hosvd.noise.estimators.choice import estimate_stack, estimate_with
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.noise.sampling import sample_of
from torch_hosvd.ops.checks import as_sigma, check_values, has_values
from torch_hosvd.pipeline import diagnostics, substacks
from torch_hosvd.pipeline.frames import Frames, Input, Prepared, Report, Result, Transform
from torch_hosvd.pipeline.sensor import PLAIN, Sensor
from torch_hosvd.pipeline.transforms import (
    background,
    chroma,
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
        # A model and a mosaic describe one volume, and other methods are slow on many channels.
        is_joint = self.method.takes_subspace and not (self.model or self.sensor.cfa)
        image, reports = (self.run if is_joint or not source.is_series else self._run_each_channel)(
            frames
        )
        if reports and conversion.holds_integers(source.image):
            reports = diagnostics.with_warnings(reports, diagnostics.rounding(frames, image))
        return Result(restore(image), reports)

    def run(self, frames: Frames) -> Result:
        """Denoise floating ``(B, C, H, W)``."""
        if frames.pixels.numel() == 0:
            return Result(frames.pixels.clone(), [Report(0.0)] * len(frames.pixels) * self.reports)
        if (model := complex_values.model_for_parts(self.model, frames.pixels)) is not self.model:
            return replace(self, model=model).run(frames)
        with ops.full_precision(frames.pixels):
            batches, restore = self.prepare(frames)
            results = []
            for batch in progress.each(batches):
                noise = self.estimate_noise(batch)
                image = self.denoise(batch, noise)
                results.append(Result(image, self.diagnose(batch, noise, image)))
            return restore(results)

    def _run_each_channel(self, frames: Frames) -> Result:
        results = [
            self.run(frames.channel(c)) for c in progress.each(range(frames.pixels.shape[1]))
        ]
        reports = [
            each[0]._replace(warnings=tuple(dict.fromkeys(w for r in each for w in r.warnings)))
            for each in zip(*(result.reports for result in results), strict=True)
        ]
        return Result(torch.cat([result.image for result in results], 1), reports)

    def measure(self, source: Input) -> NoiseModel:
        """Only prepare one image, or frames of one stack, and estimate their noise."""
        frames = conversion.to_frames(source, self.sensor)[0]
        if frames.pixels.numel() == 0 or (len(frames.pixels) > 1 and not frames.stack_axis):
            raise ValueError(ONE_IMAGE)
        (batch,), _ = self.prepare(frames._replace(stack_axis="T"))  # one model for all of them
        noise = self.estimate_noise(batch)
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
            substacks.without_repeats,
        ]
        if self.method is not NO_METHOD:
            transforms.insert(-1, background.keep_zeros)
            if frames.noise is None and self.model is None:
                transforms += [substacks.resliced, substacks.between_cuts]
        if self.sensor.despeckle:  # a second round finds the pixels that stood beside another
            transforms += [partial(_corrected, outliers.despeckled)] * 2
        if self.sensor.destripe:
            transforms.append(partial(_corrected, lambda x: x - stripes.pattern(x)))
        transforms.append(partial(grain.keep, self.grain))
        if self.sensor.rician and self.strength > 0:
            transforms.append(partial(rician.remove_floor, estimate_noise=self.estimate_noise))
        if self.method is not NO_METHOD:  # a model describes the packed sites
            transforms.append(partial(chroma.set_aside, self.sensor.cfa, self._known_noise))
        # A model of several channels says that they differ, even in a frame where they do not.
        if self.method.takes_any_channels and not (self.model and self.model.channels > 1):
            transforms.append(equal_channels.merge)
        if self.method.takes_subspace and self.strength > 0:
            transforms.append(self._project)
        return compose(transforms, frames)

    def estimate_noise(self, frames: Frames) -> NoiseEstimate | None:
        """The noise of a prepared batch: as it was given, or else as it is measured."""
        noise = self._known_noise(frames)
        if noise is not None or self.method.measures_noise:
            return noise
        if frames.stack_axis:
            return estimate_stack(self.estimator, frames.pixels)
        return estimate_with(self.estimator, frames.pixels, None)

    def denoise(self, frames: Frames, noise: NoiseEstimate | None) -> Tensor:
        """Run the method on a prepared batch. Frames with correlated noise go in interleaved stacks."""
        x, lag = frames.pixels, 1
        if noise and frames.stack_axis and has_values(x):
            lag = noise.lag or temporal.independent_lag(x.detach(), noise)
        if noise is None or lag == 1:
            return self._remove(x, noise and noise.of_frames(), frames.stack_axis)
        result = torch.empty_like(x)
        for part in progress.each([slice(first, None, lag) for first in range(lag)]):
            result[part] = self._remove(x[part], noise.of_frames(part), frames.stack_axis)
        return result

    def _remove(self, x: Tensor, noise: NoiseEstimate | None, stack_axis: str) -> Tensor:
        noise, remove_mapped = noise and noise.times(self.strength), self.method.remove_mapped
        if noise and noise.map and remove_mapped and self.strength:
            return remove_mapped(x, noise.map, stack_axis)
        if (
            noise
            and isinstance(noise.sigma, float)
            and not (noise.sigma or self.method.measures_noise)
        ):
            return x.clone()
        return self.method.remove(x, noise, stack_axis)

    def diagnose(self, frames: Frames, noise: NoiseEstimate | None, result: Tensor) -> list[Report]:
        """A report on each image of a prepared batch, if any are wanted."""
        if not (self.reports and noise):
            return []
        reports = [Report(*summary) for summary in description.summaries(noise, len(result))]
        if noise.map and self.method.remove_mapped and self.strength:
            warnings = diagnostics.check(frames, result, noise.of_frames(), self.strength)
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
                else poisson_gaussian.estimate(x, sample_of(x) if frames.stack_axis else None)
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

    def _project(self, frames: Frames) -> Prepared | None:
        if frames.pixels.shape[1] <= subspace.FEW_CHANNELS or not has_values(frames.pixels):
            return None
        frames = frames._replace(noise=self._known_noise(frames))
        if frames.noise and frames.noise.map:  # a map has components of its own
            return _unchanged(frames)
        return subspace.project(self.strength, frames)


def _corrected(correct: Callable[[Tensor], Tensor], frames: Frames) -> Prepared:
    """A transform that is not undone."""
    return _unchanged(frames._replace(pixels=correct(frames.pixels)))


def _unchanged(frames: Frames) -> Prepared:
    """One batch, whose result needs no restoring."""
    return [frames], lambda results: results[0]
