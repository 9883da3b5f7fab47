"""Finding the files and pages that hold no image, which are copied and not denoised."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_hosvd.folders.labels import Boundaries
from torch_hosvd.io import ImageFile, formats

#: Conventional ends of file names, for data that no header or statistic tells from an image.
_NAME_ENDS = {
    "nifti": {
        r"probseg|pve_\d": "tissue probabilities",
        r"xfm|\d?(inverse)?warp|tensor": "a vector or tensor field",
    },
    "fits": {
        r"weights?|wht|invvar|ivar|var|rms|unc|err|expmap|bpm|dq": "errors, weights or flags",
    },
}
#: Words in the name of a file or of its folder that make labels likely.
_LABEL_WORDS = re.compile(
    r"(masks?|labels?(tr|ts)?|seg|segmentation\w*|annotations?|atlas|aparc)(?![a-z])", re.IGNORECASE
)
_LABELS = "labels or a mask"


class Screening(NamedTuple):
    """What must not be smoothed in a file."""

    content: str | None = None  # what the whole file holds, if that is no image
    label_pages: Sequence[int] = ()  # the pages that are labels, in a file that has images too
    is_uncertain: bool = False  # the file may hold labels, but may as well be a drawing or noisy


def screen(image: ImageFile, path: Path) -> Screening:
    """Judge a file by its header, its name and its values, in that order."""
    if content := image._metadata.non_image or _by_name(image, path):
        return Screening(content)
    if image.format in ("video", "raw") or image.cfa or any(p.is_complex() for p in image.pages):
        return Screening()
    if _has_unit_vectors(image):
        return Screening("a field of unit vectors")
    if boundaries := Boundaries.of(_planes(image.pages)):
        is_named = _LABEL_WORDS.search(f"{path.absolute().parent.name}/{path.name}")
        if is_named and (boundaries.may_be_labels or boundaries.levels == 2):
            return Screening(_LABELS)
        if boundaries.are_labels and not _may_be_drawing(image, boundaries.levels):
            return Screening(_LABELS)
        if boundaries.may_be_labels:
            return Screening(is_uncertain=True)
    label_pages = []
    for group in _independent_groups(image):
        boundaries = Boundaries.of(_planes([image.pages[number] for number in group]))
        label_pages += group if boundaries and boundaries.are_labels else []
    return Screening(label_pages=sorted(label_pages))


def _by_name(image: ImageFile, path: Path) -> str | None:
    stem = formats.split_name(path.name)[0].lower()
    endings = _NAME_ENDS.get(image.format or "", {})
    contents = (endings[end] for end in endings if re.search(rf"[._-]({end})$", stem))
    return next((f"{content}, to judge by its name" for content in contents), None)


def _planes(pages: Sequence[Tensor]) -> Iterator[np.ndarray]:
    return (plane for page in pages for plane in page.numpy())


def _may_be_drawing(image: ImageFile, levels: int) -> bool:
    """Whether it is one picture with shades to look at, and not with class numbers."""
    is_scientific = formats.NAMED[image.format or ""].library is not None
    if len(image.pages) > 1 or is_scientific or "georeferencing" in image._metadata.native_names:
        return False
    values = image.pages[0].numpy()
    white = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 255
    # Class numbers would all look black, or else take most values up to their largest.
    return len(values) == 3 or bool(max(white / 4, 2 * levels) < values.max() <= white)


def _has_unit_vectors(image: ImageFile) -> bool:
    """Whether three volumes are the components of directions, as diffusion tools write them."""
    if len(image.axes) != 2 or image.axes[0][1] != 3 or not image.pages[0].is_floating_point():
        return False
    depth = image.axes[1][1]
    components = np.stack([page.numpy() for page in image.pages[depth // 2 :: depth]])
    lengths = np.hypot.reduce(components.astype(np.float64))
    lengths = lengths[lengths > 0]
    return bool(lengths.size) and np.allclose(lengths, 1, atol=1e-3)


def _independent_groups(image: ImageFile) -> list[list[int]]:
    """The pages of each channel, or each page by itself if the file names no axes."""
    numbers, letters = np.arange(len(image.pages)), [letter for letter, _ in image.axes]
    if "C" in letters:
        by_channel = np.moveaxis(numbers.reshape([n for _, n in image.axes]), letters.index("C"), 0)
        return [channel.ravel().tolist() for channel in by_channel]
    return [] if letters or len(numbers) == 1 else numbers[:, None].tolist()
