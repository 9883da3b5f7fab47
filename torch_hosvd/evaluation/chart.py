"""A chart of noise models. It needs matplotlib, which is optional."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from torch_hosvd.io import atomic
from torch_hosvd.noise import NoiseModel

MOST_CURVES = 10  # as many as there are colours to tell apart


class Curves(NamedTuple):
    """One page's noise: its deviation at each brightness, and its power at each frequency."""

    label: str
    brightness: np.ndarray
    deviation: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, name: str, model: NoiseModel, page: Tensor) -> Self:
        """Trace a model over the values that its page holds."""
        x = np.linspace(float(page.numpy().min()), float(page.numpy().max()), 64)
        deviation = np.full_like(x, model.sigma)
        if model.gain:
            deviation = np.sqrt(np.maximum(np.mean(model.gain) * x + np.mean(model.floor), 0))
        elif model.level:
            deviation *= np.interp(x, model.brightness, model.level)
        spectrum = np.array(model.spectrum or [[1.0, 1.0]] * 2)
        ring = np.hypot(*np.indices(spectrum.shape)).round()  # the mean over directions
        power = np.array([spectrum[ring == i].mean() for i in range(len(spectrum))])
        if model.kind == "camera":  # its model holds no spectrum
            power = power[:0]
        return cls(f"{name} ({model.kind})", x, deviation, power)


def new_figure(path: Path) -> Any:
    """An empty figure, if matplotlib is there and can write ``path``."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ValueError("--plot needs matplotlib: pip install 'torch-hosvd[plot]'") from error
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot {path} must end in .png, .svg or .pdf.")
    return Figure(figsize=(10, 4.5), layout="constrained")


def write_chart(path: Path, figure: Any, pages: Sequence[Curves]) -> None:
    """Draw deviation against brightness, beside the spectrum."""
    from matplotlib import rc_context

    left, right = figure.subplots(1, 2)
    for page in pages:
        (line,) = left.plot(page.brightness, page.deviation)
        right.plot(np.linspace(0, 0.5, len(page.power)), page.power, color=line.get_color())
    left.set(xlabel="brightness (the file's units)", ylabel="standard deviation (the file's units)")
    left.set_ylim(0, 1.1 * max(page.deviation.max() for page in pages) or 1)
    right.set(xlabel="frequency (cycles per pixel)", ylabel="relative power", xlim=(0, 0.5))
    right.set_ylim(0, 1.1 * max(page.power.max(initial=1) for page in pages))
    if any(len(page.power) == 0 for page in pages):
        right.set_title("The spectrum of camera noise is not measured.", size="small")
    # Without these a name between dollars would be a formula, and each file would differ.
    with rc_context({"text.parse_math": False, "svg.hashsalt": ""}), atomic.replacing(path) as file:
        figure.legend(left.lines, [p.label for p in pages], loc="outside lower center", ncols=2)
        format = path.suffix[1:].lower()
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
        figure.savefig(file, format=format, metadata=undated)
