"""The controls of the dock widget, and their layout."""

import math
import re

from qtpy.QtCore import QEvent, Qt, Signal
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)
from superqt import QLabeledDoubleSlider

from torch_hosvd.names import PRESETS
from torch_hosvd.napari.plot import NoisePlot
from torch_hosvd.napari.settings import Settings

MOST_STRENGTH = 3.0
WARNING_COLOUR = "#d98c1f"  # which is legible in the dark theme and in the light one
#: The cures that messages give in terms of Python, and the same in terms of the controls.
CURES = {
    r"Convert the image to float32 first;.*": "Tick float32.",
    r"pass destripe=True;.*": "tick destripe.",
    r"measure a flat region with estimate_noise.*": "measure in a flat area.",
    r"(?<=lower the strength) or give sigma": "",
    r"give sigma, or (?=use the original)": "",
    r"To leave them out, give denoise.*": "To leave them out, enter nan beside “no data”.",
    r"Measure the model on an image with the same.*": "Choose another flat area, or do without one.",
    r"^region(?= s)": "The flat area",
}


class Form(QWidget):
    """The settings and what is known of the noise, which scroll, above the buttons, which do not."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.layer = QComboBox()
        self.layer.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.axes = QLineEdit(
            toolTip="A letter for each dimension: Y and X, T for time, Z for depth, C for channels,\n"
            "S for the colours of an RGB layer, and B for unrelated images."
        )
        self.data_shape = QLabel()
        self.preset = QComboBox(toolTip="Speed against quality.")
        self.preset.addItems(PRESETS)
        self.preset.setCurrentText(Settings.preset)
        self.strength = _slider(
            Settings.strength,
            MOST_STRENGTH,
            "Scales the measured noise. Raise it if noise is left, and lower it if detail is lost.",
        )
        self.grain = _slider(
            Settings.grain, 1.0, "The share of the removed noise to put back, for a natural look."
        )
        self.despeckle = QCheckBox("despeckle", toolTip="Also remove hot and dead pixels.")
        self.destripe = QCheckBox(
            "destripe", toolTip="Also remove the offsets of rows and columns, and interference."
        )
        self.unrounded = QCheckBox(
            "float32", toolTip="Do not round the result to integers. Low counts need this."
        )
        self.nodata = QLineEdit(
            placeholderText="none", toolTip="The value of missing samples, such as 0 or nan."
        )
        self.preview = QCheckBox("preview", checked=True, toolTip="Denoise what is on the screen.")
        self.removed = QCheckBox(
            "show what was removed", toolTip="It should look like noise, with no structure in it."
        )
        self.flat_area = QPushButton(
            "Measure in a flat area",
            checkable=True,
            toolTip="Draw a rectangle on an area without detail. All that varies there counts as noise.",
        )
        self.noise, self.plot, self.warnings, self.status = _text(), NoisePlot(), _text(), _text()
        self.warnings.setStyleSheet(f"color: {WARNING_COLOUR}")
        self.apply = QPushButton("Apply", toolTip="Denoise the whole layer into a new one.")
        self.progress, self.cancel = QProgressBar(), QPushButton("Cancel")
        self.copy_python, self.copy_command = _Copier("Copy Python"), _Copier("Copy command")
        self._lay_out()
        self.set_applying(False)
        self.plot.hide()
        for signal in (
            self.axes.editingFinished,
            self.nodata.editingFinished,
            self.preset.currentIndexChanged,
            self.strength.valueChanged,
            self.grain.valueChanged,
            *(box.toggled for box in self.findChildren(QCheckBox)),
        ):
            signal.connect(self.changed)

    def settings(self) -> Settings:
        """What the controls say. A ``ValueError`` names one that cannot be read."""
        try:
            nodata = _number(self.nodata.text())
        except ValueError as error:
            raise ValueError(
                f"The no-data value {self.nodata.text()} is not a number. Give one, or nan, or none."
            ) from error
        return Settings(
            axes=self.axes.text().strip().upper(),
            preset=self.preset.currentText(),
            strength=round(self.strength.value(), 2),
            grain=round(self.grain.value(), 2),
            despeckle=self.despeckle.isChecked(),
            destripe=self.destripe.isChecked(),
            nodata=nodata,
            unrounded=self.unrounded.isEnabled() and self.unrounded.isChecked(),
        )

    def set_warnings(self, *messages: str) -> None:
        """Show warnings or an error."""
        for python, control in CURES.items():
            messages = tuple(re.sub(python, control, message) for message in messages)
        self.warnings.setText("\n\n".join(messages))

    def set_applying(self, is_applying: bool) -> None:
        """Put the progress bar and Cancel in the place of Apply, or take them away."""
        self.apply.setVisible(not is_applying)
        self.progress.setVisible(is_applying)
        self.cancel.setVisible(is_applying)
        self.progress.setValue(0)

    def _lay_out(self) -> None:
        rows = QFormLayout()
        rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        rows.addRow("layer", self.layer)
        rows.addRow("axes", _row(self.axes, self.data_shape))
        rows.addRow("preset", self.preset)
        rows.addRow("strength", self.strength)
        rows.addRow("grain", self.grain)
        rows.addRow("no data", self.nodata)
        column = QVBoxLayout(upper := QWidget())
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(rows)
        column.addLayout(_row(self.despeckle, self.destripe, self.unrounded))
        column.addLayout(_row(self.preview, self.removed))
        for widget in (self.flat_area, self.noise, self.plot, self.warnings):
            column.addWidget(widget)
        column.addStretch()
        scrolling = _VerticalScroll(widgetResizable=True, frameShape=QScrollArea.Shape.NoFrame)
        scrolling.setWidget(upper)
        whole = QVBoxLayout(self)
        whole.addWidget(scrolling, stretch=1)
        whole.addWidget(self.status)
        whole.addLayout(_row(self.apply, self.progress, self.cancel))
        whole.addLayout(_row(self.copy_python, self.copy_command))


class _VerticalScroll(QScrollArea):
    """It is always wide enough for its content."""

    def viewportEvent(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.LayoutRequest:
            bar = self.verticalScrollBar().sizeHint().width()
            self.setMinimumWidth(self.widget().minimumSizeHint().width() + bar)
        return super().viewportEvent(event)


class _Copier(QPushButton):
    """A button that puts a text on the clipboard, and shows it as its tool tip."""

    def __init__(self, label: str) -> None:
        super().__init__(label)
        self.clicked.connect(self._copy)

    def _copy(self) -> None:
        QApplication.clipboard().setText(self.toolTip())


def _number(text: str) -> float | None:
    if (text := text.strip().lower()) in ("", "none"):
        return None
    # The one object for NaN makes settings that hold it equal to each other.
    return math.nan if math.isnan(value := float(text)) else value


def _slider(value: float, most: float, tip: str) -> QLabeledDoubleSlider:
    slider = QLabeledDoubleSlider(Qt.Orientation.Horizontal)
    slider.setRange(0.0, most)
    slider.setSingleStep(0.05)
    slider.setPageStep(0.25)
    slider.setValue(value)
    slider.setToolTip(tip)
    return slider


def _text() -> QLabel:
    label = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def _row(*widgets: QWidget) -> QHBoxLayout:
    row = QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row
