"""Reading a file by its content, and writing one without silent loss."""

import math
import os
import re
import warnings
from collections.abc import Container
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from torch_hosvd.io import atomic, exif, formats, losses, sidecars, spool
from torch_hosvd.io.image import ImageFile, as_pages, from_rasters, to_rasters
from torch_hosvd.io.refusals import Refusal, check_size, unsupported

#: How decoders say that a file is valid, but uses a feature that they lack.
_UNSUPPORTED = re.compile(r"\b(unsupported|not (yet )?(supported|implemented))\b", re.IGNORECASE)


def read_image(path: str | os.PathLike[str], *, max_megapixels: float = 500) -> ImageFile:
    """Read an image, a stack or a video by its content, whatever its name.

    The manual's page on files lists the formats, and the extras that some of them need.

    Args:
        path: The file, or the folder of an OME-Zarr.
        max_megapixels: Refuse a file whose pages claim more than this in all, before allocating.

    Returns:
        Its pixels, in the file's own dtype and units, with alpha and metadata set aside for
        :func:`write_image`. A palette is replaced by the colours that it shows. If the header
        declares labels, a dose or a vector field, there is a warning.

    Raises:
        ValueError: The file is damaged, too large, 1-bit, animated, unsupported or no image; or
            its format needs an extra that is not installed.
        OSError: It cannot be opened.

    Example:
        >>> from torch_hosvd import samples
        >>> read_image(samples.FOLDER / "chelsea.png")
        <ImageFile png: 1 × (3, 300, 451) torch.uint8>
    """
    path = Path(path)
    try:
        image = load(path, max_megapixels)
    except Refusal as refusal:
        raise ValueError(f"{path}: {refusal}") from refusal
    if content := image._metadata.non_image:
        warnings.warn(f"{path}: It holds no picture, but {content}.", stacklevel=2)
    return image


def write_image(
    path: str | os.PathLike[str],
    image: ImageFile | Tensor,
    *,
    format: str | None = None,
    quality: int | None = None,
) -> None:
    """Write an image. The file appears whole or not at all, and replaces any of that name.

    Values are never scaled. A warning names any metadata that is dropped, and a format without
    room for the orientation gets the picture turned the way that it was shown.

    Args:
        path: The file. Its folder is made if need be.
        image: What :func:`read_image` returned, perhaps with new pixels; or a tensor ``(H, W)``,
            ``(C, H, W)`` or ``(N, C, H, W)``.
        format: Such as ``"png"``. By default the suffix decides, or else the image's own format.
        quality: 1 to 100, for JPEG, WebP, AVIF, JPEG XL and video. By default it is 95, and WebP
            and JPEG XL are lossless unless they were lossy when they were read.

    Raises:
        ValueError: The format cannot hold the depth, alpha, channels or pages.
    """
    if quality is not None and not 1 <= quality <= 100:
        raise ValueError(f"quality={quality!r} must be from 1 to 100.")
    image = image if isinstance(image, ImageFile) else ImageFile(as_pages(image))
    for note in save(Path(path), image, format, quality):
        warnings.warn(f"{path}: {note}", stacklevel=2)


def save(
    path: Path,
    image: ImageFile,
    format: str | None,
    quality: int | None,
    planned: Container[Path] = (),
    history: str | None = None,
) -> list[str]:
    """Do as :func:`write_image`, but return its warnings.

    ``planned`` files are yet to come, and ``history`` says what was done to the pixels.
    """
    named = None if format else formats.by_path(path)
    output_format = formats.by_name(
        named.name if named else format or default_format(image) or path.suffix[1:]
    )
    rasters, metadata = to_rasters(image if "yuv" in output_format.holds else in_rgb(image))
    metadata = replace(metadata, history=history or metadata.history)
    losses.check_holds(output_format, rasters, metadata)
    if metadata.format == "raw":
        rasters, metadata = formats.NAMED["raw"].codec().develop(rasters, metadata)
    if "orientation" not in output_format.holds:
        rasters = [exif.upright(raster, metadata.exif) for raster in rasters]
        metadata = replace(metadata, exif=exif.without_orientation(metadata.exif))
    with atomic.staging(
        path, replace_folder=output_format.name == "zarr" and formats.is_zarr(path)
    ) as draft:
        left_out = output_format.codec().write(draft, rasters, metadata, quality)
        left_out += sidecars.write(draft, path, metadata.sidecars)
    others = map(path.with_name, metadata.companions)
    missing = [other.name for other in others if other not in planned and not other.exists()]
    return losses.describe(output_format, metadata, left_out, missing)


def check_writable(
    path: Path,
    image: ImageFile,
    format: str | None = None,
    quality: int | None = None,
    *,
    max_megapixels: float = math.inf,
    source_size: int = 0,
) -> None:
    """Raise now what :func:`save` would raise once the work is done, or if memory or disk is short."""
    output_format = formats.by_name(format or default_format(image) or "")
    if image._metadata.yuv and "yuv" not in output_format.holds:  # one frame stands for all
        rasters, metadata = to_rasters(in_rgb(image, frame=0))
        rasters *= len(image.pages) // 2
    else:
        rasters, metadata = to_rasters(image)
    losses.check_holds(output_format, rasters, metadata)
    if output_format.name == "fits":  # it is written whole, even from a format that is streamed
        check_size(sum(math.prod(raster.samples.shape[:2]) for raster in rasters), max_megapixels)
    size = sum(raster.samples.nbytes for raster in rasters)
    # A video stays about as compressed as it was, and a Zarr array is assembled in the spool first.
    spool.check_disk({"video": source_size, "zarr": 2 * size}.get(output_format.name, size))
    if output_format.name == "video":  # only a trial shows whether an encoder takes it
        output_format.codec().check_writable(path, rasters, metadata, quality)


def default_format(image: ImageFile) -> str | None:
    """The format in which an image is written back."""
    return "tiff" if image.format == "raw" else image.format


def in_rgb(image: ImageFile, frame: int | None = None) -> ImageFile:
    """A video that was loaded as YUV, or one frame of it, in RGB. Any other image stays as it is."""
    if not image._metadata.yuv:
        return image
    if frame is not None:
        pair = slice(2 * frame, 2 * frame + 2)
        image = ImageFile(image.pages[pair], image._alpha[pair], image._metadata)
    return from_rasters(*formats.NAMED["video"].codec().to_rgb(*to_rasters(image)))


def load(path: Path, max_megapixels: float, all_data: bool = False, yuv: bool = False) -> ImageFile:
    """Do as :func:`read_image`, but raise a ``Refusal``.

    ``all_data`` reads ancillary arrays too, and ``yuv`` reads a video's luma and chroma as pages.
    """
    format = formats.identify(path)
    codec, options = format.codec(), {"all_data": all_data} if "ancillary" in format.holds else {}
    options |= {"yuv": yuv} if "yuv" in format.holds else {}
    try:
        rasters, metadata = codec.read(path, max_megapixels, **options)
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # decoders raise errors of every kind on a damaged file
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            raise unsupported(f"a kind of {format.title} ({error})") from error
        raise Refusal(f"It is a damaged or truncated {format.title} ({error}).") from error
    kept, left_out = sidecars.read(path, format.name)
    metadata = replace(metadata, sidecars=kept, left_out=metadata.left_out + left_out)
    return from_rasters(rasters, metadata)
