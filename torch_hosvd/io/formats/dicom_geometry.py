"""Where and when each frame of a DICOM image was taken.

A classic image says so in its top-level elements. An enhanced one has functional groups, which are
shared by all frames or given for each.
"""

import math
import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.multival import MultiValue

from torch_hosvd.io.image import FramePlace

#: The elements that are read, under the functional group that holds them in an enhanced image.
_GROUPS = {
    "PlanePositionSequence": ("ImagePositionPatient",),
    "PlaneOrientationSequence": ("ImageOrientationPatient",),
    "PixelMeasuresSequence": ("PixelSpacing", "SliceThickness"),
    "PixelValueTransformationSequence": ("RescaleSlope", "RescaleIntercept"),
    "FrameContentSequence": ("StackID", "TemporalPositionIndex", "FrameAcquisitionDateTime"),
    "CardiacSynchronizationSequence": ("NominalCardiacTriggerDelayTime",),
    "MREchoSequence": ("EffectiveEchoTime",),
    "MRImageFrameTypeSequence": ("FrameType", "ComplexImageComponent"),
    "CTImageFrameTypeSequence": ("FrameType",),
}
#: What puts the frames of one position in order, from the most trusted to the least.
_TIMES = (
    "TemporalPositionIndex", "TemporalPositionIdentifier", "NominalCardiacTriggerDelayTime",
    "TriggerTime", "FrameReferenceTime", "FrameAcquisitionDateTime", "AcquisitionDate",
    "AcquisitionTime", "AcquisitionNumber", "InstanceNumber",
)  # fmt: skip
_TOP_LEVEL = {*_TIMES, "ImageType", "EchoTime"}.union(*_GROUPS.values())


def places(dataset: Dataset, frame_count: int) -> tuple[FramePlace, ...]:
    """The place of each frame, or none unless all have a valid one."""
    try:
        frames = dataset.get("PerFrameFunctionalGroupsSequence") or [Dataset()]
        if len(frames) != frame_count:
            return ()
        shared = _grouped((dataset.get("SharedFunctionalGroupsSequence") or [Dataset()])[0])
        top_level = {keyword: dataset.get(keyword) for keyword in _TOP_LEVEL}
        return tuple(_place(ChainMap(_grouped(frame), shared, top_level)) for frame in frames)
    except Exception:  # a malformed element may raise anything, and the pixels do not depend on it
        return ()


def _grouped(groups: Dataset) -> dict[str, Any]:
    items = ((groups.get(name), keywords) for name, keywords in _GROUPS.items())
    return {
        keyword: sequence[0].get(keyword)
        for sequence, keywords in items
        for keyword in keywords
        if sequence and keyword in sequence[0]
    }


def _place(elements: Mapping[str, Any]) -> FramePlace:
    position = np.array(elements["ImagePositionPatient"], float).reshape(3)
    orientation = np.array(elements["ImageOrientationPatient"], float).reshape(6)
    normal = np.cross(orientation[:3], orientation[3:])
    if not (np.isfinite(position).all() and abs(np.linalg.norm(normal) - 1) < 0.1):
        raise ValueError("The frame lies in no plane.")
    # The first two values of a type say whether it is derived, and the others what it shows.
    contents = _values(elements["FrameType"] or elements["ImageType"])[2:]
    spacing = [f"{_number(side):.3g}" for side in _values(elements["PixelSpacing"])]
    labels = (*contents, *spacing, elements["ComplexImageComponent"], elements["StackID"])
    return FramePlace(
        position=tuple(position.tolist()),
        orientation=tuple(orientation.tolist()),
        thickness=abs(_number(elements["SliceThickness"])),
        kind=tuple(map(str, labels)),
        echo=_number(elements["EffectiveEchoTime"] or elements["EchoTime"]),
        time=tuple(_number(elements[keyword]) for keyword in _TIMES),
        slope=_number(elements["RescaleSlope"]) or 1.0,
        intercept=_number(elements["RescaleIntercept"]),
    )


def _values(value: Any) -> list[Any]:
    return list(value) if isinstance(value, MultiValue | list) else [value]


def _number(value: Any) -> float:
    """The number that a value starts with, or 0. Dates and times are digits that sort as numbers."""
    match = re.match(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", str(value).replace(":", ""))
    return float(match[0]) if match and math.isfinite(float(match[0])) else 0.0
