"""OME-Zarr, through zarr. The reduced levels are made anew from the full one; labels are copied."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from torch_hosvd.io import stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import Refusal, check_size

_DESCRIPTIONS = ("zarr.json", ".zarray", ".zattrs")


def read(path: Path, max_megapixels: float) -> Contents:
    """Read every image of a store, such as a plate. Its native metadata is where it lies."""
    if not (images := list(_images(zarr.open(path, mode="r")))):
        raise Refusal("It is a Zarr store without OME images. Save the array as .npy or TIFF.")
    check_size(sum(math.prod(levels[0].shape) for levels, _ in images), max_megapixels)
    check_size(
        max(math.prod(x.chunks) for levels, _ in images for x in levels), max(max_megapixels, 1)
    )
    (first, *_), axes = images[0]
    return [r for levels, axes in images for r in stacks.split(levels[0][...], axes)], Metadata(
        "zarr",
        native=str(path.absolute()),
        native_names=("OME metadata and labels",),
        axes=stacks.page_axes(first.shape, axes) if len(images) == 1 else (),
        nodata=math.nan,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Copy the store that was read, which must still be there, with new chunks for its images."""
    source, left = Path(metadata.native), list(rasters)
    renewed = {
        source / x.path for levels, _ in _images(zarr.open(source, mode="r")) for x in levels
    }
    _copy(source, path, renewed)
    for levels, axes in _images(zarr.open(path, mode="r+", use_consolidated=False)):
        count = stacks.count(levels[0].shape, axes)
        values = stacks.join(left[:count], levels[0].shape, axes)
        del left[:count]
        if values.dtype.name != levels[0].dtype.name:
            raise ValueError(f"This store holds {levels[0].dtype}, not {values.dtype}. Write TIFF.")
        for level in levels:
            level[...] = _reduced(values, level.shape)
    return []


def _images(node: Any) -> Iterator[tuple[list[Any], str]]:
    """The levels and the axes of each image under a group."""
    if not isinstance(node, zarr.Group):
        return
    attributes: Any = node.attrs.get("ome", node.attrs)
    for image in attributes.get("multiscales", ()):
        levels = [node[level["path"]] for level in image["datasets"]]
        names = [a if isinstance(a, str) else a["name"] for a in image.get("axes", "tczyx")]
        letters = "".join(n.upper() if n.lower() in [*"tcz"] else "Q" for n in names[:-2])
        yield levels, (letters + "YX")[-len(levels[0].shape) :]  # type: ignore[union-attr]
    if "multiscales" not in attributes:
        for name, group in sorted(node.groups()):
            if name not in ("labels", "tables"):
                yield from _images(group)


def _copy(source: Path, target: Path, renewed: set[Path]) -> None:
    target.mkdir()
    for path in source.iterdir():
        if source in renewed and path.name not in _DESCRIPTIONS:
            continue
        if path.is_dir():
            _copy(path, target / path.name, renewed)
        else:
            shutil.copyfile(path, target / path.name)


def _reduced(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The means of blocks."""
    means = values
    for axis, (old, new) in enumerate(zip(values.shape, shape, strict=True)):
        if new != old:
            step = round(old / new)
            starts = (
                np.arange(new) * step
                if abs(step * new - old) < step
                else np.arange(new) * old // new
            )
            sizes = np.diff(starts, append=old).clip(1).reshape(-1, *[1] * (len(shape) - axis - 1))
            means = np.add.reduceat(means, starts, axis, np.float64) / sizes
    return (
        means.round().astype(values.dtype)
        if values.dtype.kind != "f" and means is not values
        else means
    )
