"""The pipeline that a command was asked for, as a function of a file's pages."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch

import torch_hosvd
from torch_hosvd.core.denoiser import as_method
from torch_hosvd.folders.saved_noise import SavedNoise
from torch_hosvd.learned.model import frozen
from torch_hosvd.names import METHODS
from torch_hosvd.noise.estimators.network import NetworkEstimator, load_estimator
from torch_hosvd.ops.checks import is_inexact
from torch_hosvd.pipeline.frames import Input, Result
from torch_hosvd.pipeline.sensor import PLAIN, Sensor
from torch_hosvd.pipeline.steps import Pipeline


@dataclass(frozen=True)
class Method:
    """A pipeline on a device, for pages of any dtype on the CPU."""

    pipeline: Pipeline
    device: torch.device
    noise: SavedNoise | None = None

    @classmethod
    def of(
        cls,
        name: str,
        preset: str,
        device: torch.device,
        *,
        strength: float = 1.0,
        grain: float = 0.0,
        weights: Path | None = None,
        gauge: Path | None = None,
        noise_model: Path | None = None,
    ) -> Self:
        """Make a method by its name, perhaps with a user's own files."""
        if name == "learned":
            denoiser = frozen(str(preset), device, weights)
        else:
            denoiser = getattr(torch_hosvd, METHODS[name][1])().to(device)
        noise = None if noise_model is None else SavedNoise.read(noise_model)
        pipeline = Pipeline(
            method=as_method(denoiser),
            strength=strength,
            grain=grain,
            model=noise.pictures if noise else None,
            estimator=None if gauge is None else load_estimator(gauge),
            reports=True,
        )
        return cls(pipeline, device, noise)

    def takes_yuv(self, yuv_format: str) -> bool:
        """Whether it can denoise such planes, which it cannot by a model of the pictures alone."""
        return self.noise is None or self.noise.yuv_format == yuv_format

    def for_planes(self, planes: str) -> Self:
        """The method for a video's ``"luma"`` or ``"chroma"``. Only luma gets grain."""
        pipeline = replace(
            self.pipeline,
            model=self.noise.planes[planes] if self.noise else None,
            grain=self.pipeline.grain if planes == "luma" else 0.0,
        )
        return replace(self, pipeline=pipeline)

    @torch.no_grad()
    def __call__(self, source: Input, sensor: Sensor = PLAIN) -> Result:
        """Denoise ``(B, C, H, W)`` pages."""
        pages = source.image
        takes_batches = isinstance(self.pipeline.estimator, NetworkEstimator | None)
        if not (takes_batches or source.stack_axis) and len(pages) > 1:
            results = [self(source._replace(image=page), sensor) for page in pages.split(1)]
            return Result(torch.cat([r.image for r in results]), [r.reports[0] for r in results])
        source = source._replace(image=pages.to(self.device))
        result, reports = replace(self.pipeline, sensor=sensor)(source)
        result = result.cpu()
        if not is_inexact(pages) and pages.element_size() > 1:
            for new, old in zip(result.numpy(), pages.numpy(), strict=True):
                top = 2 ** max(8, int(old.max()).bit_length()) - 1  # 12-bit data stays 12-bit
                np.minimum(new, top, out=new)
        return Result(result, reports)
