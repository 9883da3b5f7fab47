"""Marking a DICOM data set as a derived image in a new series.

The new UIDs are hashes of the old ones and of the settings, so the files of one series stay in one
series, whichever process or resumed run writes each.
"""

import uuid
from typing import Any

from pydicom import Dataset, uid

_SERIES_OFFSET = 10_000  # above the numbers that scanners give, which reach the thousands
_DESCRIPTION_LENGTH, _DERIVATION_LENGTH = 64, 1024  # the limits of the types LO and ST


def derive(dataset: Dataset, history: str, pixel_digest: str) -> None:
    """Give the data set new UIDs, a reference to its source, and ``history`` as its derivation."""
    meta, old_uid = dataset.file_meta, dataset.get("SOPInstanceUID", "")
    sop_class = dataset.get("SOPClassUID") or meta.get("MediaStorageSOPClassUID")
    dataset.SOPClassUID = sop_class or uid.SecondaryCaptureImageStorage
    dataset.pop("SourceImageSequence", None)
    if old_uid:
        _refer_to_source(dataset)
    dataset.SOPInstanceUID = meta.MediaStorageSOPInstanceUID = _uid(old_uid, history, pixel_digest)
    dataset.SeriesInstanceUID = _uid(dataset.get("SeriesInstanceUID") or old_uid, history)
    _rename_series(dataset, history.partition(" ")[0].lower())
    steps = filter(None, [dataset.get("DerivationDescription"), history])
    dataset.DerivationDescription = "; ".join(steps)[-_DERIVATION_LENGTH:]
    dataset.ImageType = _derived(dataset.get("ImageType"))
    for groups in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for element in (e for item in dataset.get(groups, ()) for e in item.iterall()):
            if element.keyword == "FrameType":
                element.value = _derived(element.value)


def _refer_to_source(dataset: Dataset) -> None:
    """Name the present instance as the source. An enhanced image does so in a functional group."""
    instance = {
        "ReferencedSOPClassUID": dataset.SOPClassUID,
        "ReferencedSOPInstanceUID": dataset.SOPInstanceUID,
    }
    if not (shared := dataset.get("SharedFunctionalGroupsSequence")):
        dataset.SourceImageSequence = [_item(**instance)]
        return
    for frame in dataset.get("PerFrameFunctionalGroupsSequence", ()):
        frame.pop("DerivationImageSequence", None)
    purpose = _code("121322", "Source image for image processing operation")
    source = _item(**instance, PurposeOfReferenceCodeSequence=[purpose])
    shared[0].DerivationImageSequence = [
        _item(DerivationCodeSequence=[_code("113087", "Smoothing")], SourceImageSequence=[source])
    ]
    series = _item(
        SeriesInstanceUID=dataset.get("SeriesInstanceUID"),
        ReferencedSOPSequence=[_item(**instance)],
    )
    dataset.SourceImageEvidenceSequence = [
        _item(StudyInstanceUID=dataset.get("StudyInstanceUID"), ReferencedSeriesSequence=[series])
    ]


def _rename_series(dataset: Dataset, action: str) -> None:
    """Change the number and the description, by which viewers list a series."""
    number = dataset.get("SeriesNumber")
    number = (number if isinstance(number, int) else 0) + _SERIES_OFFSET
    dataset.add_new("SeriesNumber", "IS", number % 2**31)
    description, suffix = dataset.get("SeriesDescription") or "", f" ({action})"
    description = description if isinstance(description, str) else " ".join(description)
    description = description[: _DESCRIPTION_LENGTH - len(suffix)] + suffix
    dataset.add_new("SeriesDescription", "LO", description.strip())


def _item(**elements: Any) -> Dataset:
    item = Dataset()
    for keyword, value in elements.items():
        setattr(item, keyword, value)
    return item


def _code(value: str, meaning: str) -> Dataset:
    return _item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)


def _derived(image_type: Any) -> list[str]:
    rest = [] if not image_type or isinstance(image_type, str) else list(image_type)[1:]
    return ["DERIVED", *(rest or ["SECONDARY"])]


def _uid(*sources: str) -> uid.UID:
    return uid.UID(f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, '|'.join(map(str, sources))).int}")
