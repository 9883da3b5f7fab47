"""The small files that lie beside an image and describe it, such as a world file.

Each is known by a pattern of its name, so that it can follow the image under a new name.
"""

import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from torch_hosvd.io import formats

_FOR_ALL_FORMATS = (
    "{stem}{world}", "{stem}{long_world}", "{stem}.wld", "{stem}.prj", "{name}.aux.xml", "{name}.msk",
    "{stem}.rpb", "{stem}_rpc.txt", "{stem}.imd", "{stem}.xmp", "{name}.xmp", "{name}.json",
)  # fmt: skip
_BY_FORMAT = {
    "nifti": ("{stem}.json", "{stem}.bval", "{stem}.bvec"),
    "mrc": ("{name}.mdoc", "{stem}.tlt", "{stem}.rawtlt"),
    "tiff": ("{name}.mdoc", "{stem}_metadata.txt"),
    "video": ("{stem}.srt", "{stem}.vtt"),
}
_OVERVIEWS = "{name}.ovr"


def among(files: Collection[Path], images: Iterable[Path]) -> set[Path]:
    """Those of ``files`` that are sidecars of ``images``, judged by their names."""
    names = {path.name for path in files}
    return {
        image.with_name(name)
        for image in (images if files else ())
        for _, name in _candidates(image, getattr(formats.by_path(image), "name", ""))
        if name in names
    }


def read(path: Path, format: str) -> tuple[tuple[tuple[str, bytes], ...], tuple[str, ...]]:
    """The contents of the sidecars that stay valid for new pixels, and the names of the others."""
    kept, left_out = [], []
    for pattern, sidecar in _find(path, format).items():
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
        target = path.with_name(pattern.format_map(_fields(path)))
        if not os.path.lexists(target):
            draft.with_name(target.name).write_bytes(content)
        elif not target.is_file() or target.read_bytes() != content:
            left_out.append(f"sidecar {target.name}, as another file has that name")
    return left_out


def _find(path: Path, format: str) -> dict[str, Path]:
    """An image's sidecars, by their patterns."""
    sidecars: dict[str, Path] = {}
    for pattern, name in _candidates(path, format):
        if pattern not in sidecars and os.path.isfile(path.with_name(name)):
            sidecars[pattern] = path.with_name(name)
    return sidecars


def _candidates(path: Path, format: str) -> Iterator[tuple[str, str]]:
    """Each pattern with its name, in small letters and in capitals."""
    fields = _fields(path)
    capitals = {k.upper(): v.upper() if "world" in k else v for k, v in fields.items()}
    for pattern in (*_FOR_ALL_FORMATS, *_BY_FORMAT.get(format, ()), _OVERVIEWS):
        yield pattern, pattern.format_map(fields)
        yield pattern, pattern.upper().format_map(capitals)


def _fields(path: Path) -> dict[str, str]:
    stem, suffix = formats.split_name(path.name)
    suffix = suffix[1:].lower()
    worlds = {"world": f".{suffix[:1]}{suffix[-1:]}w", "long_world": f".{suffix}w"}
    return {"stem": stem, "name": path.name, **worlds}
