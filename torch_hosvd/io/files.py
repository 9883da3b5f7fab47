"""Reading a file by its content, and writing one without silent loss."""

import os
import warnings
from pathlib import Path

from torch import Tensor

from torch_hosvd.io import atomic, exif, formats
from torch_hosvd.io.image import ImageFile, as_pages, from_rasters, to_rasters


def read_image(path: str | os.PathLike[str], *, max_megapixels: float = 500) -> ImageFile:
    """Read a PNG, JPEG, TIFF, WebP, BMP, PGM, PPM or ``.npy`` file, whatever its name.

    Args:
        path: The file.
        max_megapixels: Refuse a file whose pages claim more than this in all, before allocating.

    Returns:
        Its pixels, in the file's own dtype and units, with alpha and metadata set aside for
        :func:`write_image`. A palette is replaced by the colours that it shows.

    Raises:
        ValueError: The file is damaged, too large, 1-bit, animated or no image.
        OSError: It cannot be opened.

    Example:
        >>> from torch_hosvd import samples
        >>> read_image(samples.FOLDER / "chelsea.png")
        <ImageFile png: 1 × (3, 300, 451) torch.uint8>
    """
    path = Path(path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: It is a folder or a device, not an image file.")
    with path.open("rb") as file:
        head = file.read(64)
        file.seek(0)
        format = formats.by_content(head)
        if format is None or path.suffix.lower() in formats.RAW_SUFFIXES:
            raise ValueError(f"{path}: {_why_unknown(head, format)}")
        try:
            return from_rasters(*format.read(file, max_megapixels))
        except MemoryError:
            raise
        except Exception as error:  # decoders raise errors of every kind on a damaged file
            ours = type(error) is ValueError and str(error).startswith(("It ", "Its "))
            cause = (
                error if ours else f"It is a damaged or truncated {format.name.upper()} ({error})."
            )
            raise ValueError(f"{path}: {cause}") from error


def write_image(
    path: str | os.PathLike[str],
    image: ImageFile | Tensor,
    *,
    format: str | None = None,
    quality: int = 95,
) -> None:
    """Write an image. The file appears whole or not at all, and replaces any of that name.

    Values are never scaled. A format without room for EXIF gets the picture
    turned the way that it was shown, and there is a warning about the metadata that it drops.

    Args:
        path: The file. Its folder is made if need be.
        image: What :func:`read_image` returned, perhaps with new pixels; or a tensor ``(H, W)``,
            ``(C, H, W)`` or ``(N, C, H, W)``.
        format: Such as ``"png"``. By default the suffix decides, or else the image's own format.
        quality: 1 to 100, for JPEG and for WebP that was lossy when it was read.

    Raises:
        ValueError: The format cannot hold the depth, alpha, channels or pages.
    """
    path = Path(path)
    if not 1 <= quality <= 100:
        raise ValueError(f"quality={quality!r} must be from 1 to 100.")
    image = image if isinstance(image, ImageFile) else ImageFile(as_pages(image))
    named = None if format else formats.by_suffix(path.suffix)
    chosen = named or formats.by_name(format or image.format or path.suffix[1:])
    rasters, metadata = to_rasters(image)
    chosen.check_holds(rasters, metadata)
    if "metadata" not in chosen.holds:
        rasters = [exif.upright(raster, metadata.exif) for raster in rasters]
        kinds = {"EXIF": metadata.exif, "ICC profile": metadata.icc_profile, "XMP": metadata.xmp}
        if lost := [kind for kind, value in kinds.items() if value]:
            message = f"{path}: {chosen.name.upper()} has no room for the {' and '.join(lost)}."
            warnings.warn(message, stacklevel=2)
    with atomic.replacing(path) as file:
        chosen.write(file, rasters, metadata, quality)


def check_writable(image: ImageFile, format: str | None) -> None:
    """Raise now what :func:`write_image` would raise once the work is done."""
    formats.by_name(format or image.format or "").check_holds(*to_rasters(image))


def _why_unknown(head: bytes, format: formats.Format | None) -> str:
    if format is not None:
        return "It is a camera's raw file. Develop it to a 16-bit TIFF first."
    if head.startswith(b"GIF8"):
        return "It is a GIF, which is not read, whether still or animated. Save its frames as PNG."
    if head.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        return "It is text with a byte-order mark. Save a PGM or PPM as plain ASCII."
    if not head:
        return "It is empty."
    return "It is not a PNG, JPEG, TIFF, WebP, BMP, PGM, PPM or .npy file."
