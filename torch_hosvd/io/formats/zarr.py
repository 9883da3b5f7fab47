"""OME-Zarr, through zarr. The reduced levels are made anew from the full one; labels are copied."""

import itertools
import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from torch_hosvd.io import spool, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import Refusal, check_size

_DESCRIPTIONS = ("zarr.json", ".zarray", ".zattrs")
_LEAST_STORED = 0.1  # the share of its chunks that a store must hold to be streamed


class Multiscale(NamedTuple):
    """An image's pyramid, from the full resolution down, and the letters of its axes."""

    levels: list[Any]
    axes: str


def read(path: Path, max_megapixels: float) -> Contents:
    """Read every image of a store, such as a plate. Its native metadata is its path."""
    if not (images := list(_images(root := zarr.open(path, mode="r")))):
        raise Refusal("It is a Zarr store without OME images. Save the array as .npy or TIFF.")
    _check_limit(images, max_megapixels)
    rasters = [r for levels, axes in images for r in stacks.split(_loaded(levels[0]), axes)]
    (first, *_), axes = images[0]
    image_axes = stacks.page_axes(first.shape, axes)
    alike = len({(levels[0].shape, axes) for levels, axes in images}) == 1
    return rasters, Metadata(
        "zarr",
        native=str(path.absolute()),
        native_names=("OME metadata and labels",),
        axes=(*stacks.page_axes([len(images)], "Q"), *image_axes) if image_axes and alike else (),
        nodata=math.nan,
        non_image="labels" if "image-label" in _attributes(root) else None,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Copy the store that was read, which must still be there, with new chunks for its images."""
    source, remaining = Path(metadata.native), list(rasters)
    renewed = {
        source / x.path for levels, _ in _images(zarr.open(source, mode="r")) for x in levels
    }
    _copy(source, path, renewed)
    for levels, axes in _images(zarr.open(path, mode="r+", use_consolidated=False)):
        count = stacks.count(levels[0].shape, axes)
        values = stacks.join(remaining[:count], levels[0].shape, axes)
        del remaining[:count]
        if values.dtype.name != levels[0].dtype.name:
            raise ValueError(f"This store holds {levels[0].dtype}, not {values.dtype}. Write TIFF.")
        for level in levels:
            for slab in _slabs(level):
                level[slab] = _downsampled(values, level.shape, slab)
                spool.release()
    return []


def _check_limit(images: list[Multiscale], max_megapixels: float) -> None:
    arrays = [image.levels[0] for image in images]
    pages = sum(math.prod(array.shape[:-2]) for array in arrays)
    pixels, size = sum(array.size for array in arrays), sum(array.nbytes for array in arrays)
    # Chunks that hold only the fill value are not stored, so a header alone could claim any size.
    is_stored = pixels <= max_megapixels * 1e6 or sum(
        array.nchunks_initialized for array in arrays
    ) >= _LEAST_STORED * sum(array.nchunks for array in arrays)
    stacks.check_limit(pages, pixels, size, max_megapixels, is_stored=is_stored)
    for array in arrays:
        check_size(
            math.prod(side.stop for side in next(_slabs(array), (slice(0),))), max_megapixels
        )
    chunks = (math.prod(level.chunks) for image in images for level in image.levels)
    check_size(max(chunks), max(max_megapixels, 1))


def _attributes(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _images(node: Any) -> Iterator[Multiscale]:
    """Each image under a group."""
    if not isinstance(node, zarr.Group):
        return
    attributes = _attributes(node)
    for image in attributes.get("multiscales", ()):
        levels = [node[level["path"]] for level in image["datasets"]]
        names = [a if isinstance(a, str) else a["name"] for a in image.get("axes", "tczyx")]
        letters = "".join(n.upper() if n.lower() in [*"tcz"] else "Q" for n in names[:-2])
        yield Multiscale(levels, (letters + "YX")[-len(levels[0].shape) :])  # type: ignore[union-attr]
    if "multiscales" not in attributes:
        for name, group in sorted(node.groups()):
            if name not in ("labels", "tables"):
                yield from _images(group)


def _slabs(level: Any) -> Iterator[tuple[slice, ...]]:
    """Cut a level into whole planes, as many together as share a chunk."""
    steps = (*(level.shards or level.chunks)[:-2], *level.shape[-2:])
    sides = zip(level.shape, steps, strict=True)
    return itertools.product(
        *([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in sides)
    )


def _loaded(level: Any) -> np.ndarray:
    values = spool.empty(level.shape, level.dtype.newbyteorder("="))
    for slab in _slabs(level):
        values[slab] = level[slab]
        spool.release()
    return values


def _copy(source: Path, target: Path, renewed: set[Path]) -> None:
    target.mkdir()
    for path in source.iterdir():
        if source in renewed and path.name not in _DESCRIPTIONS:
            continue
        if path.is_dir():
            _copy(path, target / path.name, renewed)
        else:
            shutil.copyfile(path, target / path.name)


def _downsampled(values: np.ndarray, shape: tuple[int, ...], slab: tuple[slice, ...]) -> np.ndarray:
    """One slab of ``values`` downsampled to ``shape`` by block means."""
    if values.shape == shape:
        return values[slab]
    means, precise = values, np.promote_types(values.dtype, np.float64)
    for axis, (old, new, span) in enumerate(zip(values.shape, shape, slab, strict=True)):
        step, places = round(old / new), np.arange(new)
        starts = places * step if abs(step * new - old) < step else places * old // new
        edges = np.append(starts, old)[span.start : span.stop + 1]
        means = means[(slice(None),) * axis + (slice(edges[0], max(edges[-1], edges[-2] + 1)),)]
        if new != old:
            sizes = np.diff(edges).clip(1).reshape(-1, *[1] * (len(shape) - axis - 1))
            means = np.add.reduceat(means, edges[:-1] - edges[0], axis, precise) / sizes
    return means if values.dtype.kind in "fc" else means.round().astype(values.dtype)
