"""A chart of noise models. It needs matplotlib, which is optional."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.io import atomic
from torch_hosvd.noise import NoiseModel
from torch_hosvd.noise.map import SHARES, cell_means, pixel_variance
from torch_hosvd.noise.stated import map_of
from torch_hosvd.pipeline.frames import Input
from torch_hosvd.pipeline.sensor import Sensor
from torch_hosvd.pipeline.steps import Pipeline
from torch_hosvd.pipeline.transforms.conversion import to_frames

MOST_CURVES = 6


class Curves(NamedTuple):
    """One page's noise, as its deviation in the file's units: by position, intensity and scale.

    ``spectrum`` is the leading component's PSD in dB over its mean, with zero frequency in the middle.
    """

    label: str
    size: tuple[int, int]
    by_position: np.ndarray
    intensity: np.ndarray
    by_intensity: np.ndarray
    by_scale: np.ndarray
    spectrum: np.ndarray

    @classmethod
    def of(cls, name: str, model: NoiseModel, frames: Tensor, sensor: Sensor) -> Self:
        """Trace a model over the first of the ``(F, C, H, W)`` frames that it was measured in."""
        source = to_frames(Input(frames, stack_axis="T"), sensor)[0]
        x = Pipeline(sensor=sensor).prepare(source)[0][0].pixels[:1]
        noise, (height, width) = map_of(model, x), x.shape[2:]
        x = (
            x
            if max(height, width) <= 2048
            else F.avg_pool2d(x, math.ceil(max(height, width) / 2048), ceil_mode=True)
        )
        deviation = noise.deviation(noise.colour.components(x))

        def overall(variance: Tensor) -> Tensor:
            channels = ops.rotate_channels(variance, noise.colour.basis.square().mT).double()
            return (channels * noise.colour.unit.double().square()).mean((0, 1))

        variance = overall(pixel_variance(deviation))
        scales = torch.stack([overall(d.square()).mean() for d in deviation.unbind(2)])
        means = cell_means(x.double()).mean((0, 1)).flatten()
        bins = means.argsort().tensor_split(min(24, len(means)))
        curve = (
            torch.stack([y[cells].mean() for cells in bins]) for y in (means, variance.flatten())
        )
        values, variances = (y.numpy() for y in curve)
        arrays = variance.sqrt().numpy(), values, np.sqrt(variances), scales.sqrt().numpy()
        log_power = torch.zeros(32, 32) if noise.spectrum is None else noise.spectrum.overall[0, 0]
        decibels = log_power.numpy() * (10 / math.log(10))
        return cls(f"{name} ({model.kind})", (height, width), *arrays, np.fft.fftshift(decibels))


def new_figure(path: Path) -> Any:
    """An empty figure, if matplotlib is there and can write ``path``."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ValueError("--plot needs matplotlib: pip install 'torch-hosvd[plot]'") from error
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot {path} must end in .png, .svg or .pdf.")
    return Figure(figsize=(11, 8), layout="constrained")


def write_chart(path: Path, figure: Any, pages: Sequence[Curves]) -> None:
    """Draw the deviation against intensity and scale, above each page's map and spectrum."""
    from matplotlib import rc_context

    rows = 1 if len(pages) <= 2 else 2
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, rows))
    panels = bottom.subplots(rows, 2 * len(pages) // rows).T.reshape(-1, 2)
    left, right = top.subplots(1, 2, sharey=True)
    scales = [str(2 << n) for n in range(len(SHARES))]
    for page, (axes, beside) in zip(pages, panels, strict=True):
        (line,) = left.plot(page.intensity, page.by_intensity)
        right.plot(scales, page.by_scale, "o-", color=line.get_color())
        picture = axes.imshow(page.by_position, vmin=0, extent=(0, *page.size[::-1], 0))
        axes.set_title("deviation by position", color=line.get_color(), size="medium")
        spectrum = beside.imshow(
            page.spectrum, "RdBu_r", vmin=-12, vmax=12, extent=(-0.5, 0.5, 0.5, -0.5)
        )
        beside.set_title("power spectrum (dB)", color=line.get_color(), size="medium")
        beside.set_xlabel("cycles per pixel")
        for shown in (picture, spectrum):
            bottom.colorbar(shown, location="bottom" if len(pages) > 1 else "right", shrink=0.8)
    left.set(xlabel="intensity (the file's units)", ylabel="standard deviation")
    left.set_ylim(0, 1.1 * max(max(p.by_intensity.max(), p.by_scale.max()) for p in pages) or 1)
    right.set(xlabel="scale (pixels); white noise is level")
    # Without these a name between dollars would be a formula, and each file would differ.
    with rc_context({"text.parse_math": False, "svg.hashsalt": ""}), atomic.replacing(path) as file:
        figure.legend(left.lines, [p.label for p in pages], loc="outside lower center", ncols=2)
        format = path.suffix[1:].lower()
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
        figure.savefig(file, format=format, metadata=undated)
