"""A small chart of a noise model: its sigma by brightness, and its power by frequency."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

if TYPE_CHECKING:
    from torch_hosvd import NoiseModel

POINTS = 12
LINE_COLOUR = "#3d9be9"  # which stands out in the dark theme and in the light one


class Curve(NamedTuple):
    """One panel."""

    title: str
    x: np.ndarray
    y: np.ndarray


def by_brightness(model: "NoiseModel", limits: tuple[float, float]) -> Curve:
    """Sigma over the brightness that the model covers, or else between two limits."""
    x = np.array(model.brightness) if model.level else np.linspace(*limits, POINTS)
    if model.gain:
        y = np.sqrt((np.mean(model.gain) * x + np.mean(model.floor)).clip(0))
    else:
        y = model.sigma * np.array(model.level or np.ones_like(x))
    return Curve("σ by brightness", x, y)


def by_frequency(model: "NoiseModel") -> Curve:
    """The relative power, averaged over directions, up to half a cycle per pixel."""
    power = np.array(model.psd or model.spectrum or np.ones((POINTS, POINTS)))
    axis = np.fft.fftfreq(len(power)) if model.psd else np.linspace(0, 0.5, len(power))
    steps = max(1, min(POINTS, len(power) // 2))
    rings = np.rint(np.hypot(axis, axis[:, None]) * 2 * steps).astype(int).ravel()
    means = np.bincount(rings, power.ravel()) / np.bincount(rings).clip(1)
    return Curve(
        "power by frequency", np.arange(len(means))[: steps + 1] / (2 * steps), means[: steps + 1]
    )


class NoisePlot(QWidget):
    """Curves side by side, each over an axis that starts at zero."""

    def __init__(self) -> None:
        super().__init__()
        self.curves: list[Curve] = []
        self.setFixedHeight(5 * self.fontMetrics().height())

    def set_curves(self, curves: list[Curve]) -> None:
        self.curves = curves
        self.setVisible(bool(curves))
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            width = self.width() / max(1, len(self.curves))
            for index, curve in enumerate(self.curves):
                self._draw(painter, curve, QRectF(index * width, 0, width - 8, self.height()))

    def _draw(self, painter: QPainter, curve: Curve, area: QRectF) -> None:
        line, align = self.fontMetrics().height(), Qt.AlignmentFlag
        top = float(curve.y.max()) or 1.0
        frame = area.adjusted(
            self.fontMetrics().horizontalAdvance(_short(top)) + 4, 1.5 * line, 0, -line
        )
        painter.setPen(self.palette().color(self.foregroundRole()))
        painter.drawPolyline(QPolygonF([frame.topLeft(), frame.bottomLeft(), frame.bottomRight()]))
        painter.drawText(area, align.AlignTop | align.AlignHCenter, curve.title)
        painter.drawText(area.adjusted(0, line, 0, 0), align.AlignTop, _short(top))
        below = frame.adjusted(0, 0, 0, line)
        painter.drawText(below, align.AlignBottom | align.AlignLeft, _short(curve.x[0]))
        painter.drawText(below, align.AlignBottom | align.AlignRight, _short(curve.x[-1]))
        x = frame.left() + frame.width() * (curve.x - curve.x[0]) / (np.ptp(curve.x) or 1.0)
        y = frame.bottom() - frame.height() * curve.y / top
        painter.setPen(QPen(QColor(LINE_COLOUR), 2))
        painter.drawPolyline(QPolygonF(list(map(QPointF, x, y))))


def _short(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.2g}"
