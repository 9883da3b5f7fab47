"""The small files that lie beside an image and describe it, such as a world file.

Each is known by a pattern of its name, so that it can follow the image under a new name.
"""

import os
from collections.abc import Iterable
from pathlib import Path

from torch_hosvd.io import formats

_ANY = (
    "{stem}{world}", "{name}w", "{stem}.wld", "{stem}.prj", "{name}.aux.xml", "{name}.msk",
    "{stem}.rpb", "{stem}_rpc.txt", "{stem}.imd", "{stem}.xmp", "{name}.xmp", "{name}.json",
)  # fmt: skip
_OWN = {
    "nifti": ("{stem}.json", "{stem}.bval", "{stem}.bvec"),
    "mrc": ("{name}.mdoc", "{stem}.tlt", "{stem}.rawtlt"),
    "tiff": ("{name}.mdoc", "{stem}_metadata.txt"),
    "video": ("{stem}.srt", "{stem}.vtt"),
}
_OVERVIEWS = "{name}.ovr"


def find(path: Path, format: str) -> dict[str, Path]:
    """An image's sidecars, by their patterns."""
    found = {}
    for pattern in (*_ANY, *_OWN.get(format, ()), _OVERVIEWS):
        names = (_name(pattern, path, upper) for upper in (False, True))
        if sidecar := next(filter(os.path.isfile, map(path.with_name, names)), None):
            found[pattern] = sidecar
    return found


def read(path: Path, format: str) -> tuple[tuple[tuple[str, bytes], ...], tuple[str, ...]]:
    """The sidecars that stay true of new pixels, with their contents; and names for the others."""
    kept, left_out = [], []
    for pattern, sidecar in find(path, format).items():
        # Overviews show the old pixels, and a raw file's settings would develop the picture twice.
        if pattern == _OVERVIEWS or format == "raw" or not os.access(sidecar, os.R_OK):
            left_out.append(f"sidecar {sidecar.name}")
        else:
            kept.append((pattern, sidecar.read_bytes()))
    return tuple(kept), tuple(left_out)


def write(draft: Path, path: Path, sidecars: Iterable[tuple[str, bytes]]) -> list[str]:
    """Write sidecars beside the draft of ``path``, and name those that cannot be.

    None replaces a file, which might belong to another image of the same stem.
    """
    left_out = []
    for pattern, content in sidecars:
        place = path.with_name(_name(pattern, path))
        if not os.path.lexists(place):
            draft.with_name(place.name).write_bytes(content)
        elif not place.is_file() or place.read_bytes() != content:
            left_out.append(f"sidecar {place.name}, as another file has that name")
    return left_out


def _name(pattern: str, path: Path, upper: bool = False) -> str:
    stem, suffix = formats.split_name(path.name)
    world = f".{suffix[1:2]}{suffix[-1:]}w".lower()
    if upper:
        return pattern.upper().format(STEM=stem, NAME=path.name, WORLD=world.upper())
    return pattern.format(stem=stem, name=path.name, world=world)
