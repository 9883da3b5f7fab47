"""What a format cannot hold. To lose pixels is an error, and to lose metadata is a warning."""

from collections.abc import Sequence

from torch_hosvd.io.formats import Format
from torch_hosvd.io.image import Metadata, Raster


def check_holds(format: Format, rasters: Sequence[Raster], metadata: Metadata) -> None:
    """Refuse pixels that ``format`` would change or drop."""
    same_format, holds = metadata.format == format.name, format.holds
    if "foreign" not in holds and not same_format:
        raise ValueError(f"{format.title} is written only from {format.title}. Write TIFF.")
    samples = rasters[0].samples
    channels = 3 if metadata.format == "raw" else rasters[0].channels  # once it is developed
    dtypes = (*format.dtypes, "uint16") if same_format and metadata.bits else format.dtypes
    wrong = next((r.samples.dtype for r in rasters if r.samples.dtype.name not in dtypes), None)
    losses = {
        "alpha": any(raster.alphas for raster in rasters) and "alpha" not in holds,
        "CMYK": metadata.cmyk and "cmyk" not in holds,
        "premultiplied alpha": metadata.premultiplied
        and "premultiplied" not in holds
        and not same_format,
        f"a side over {format.longest_side} pixels": max(samples.shape[:2]) > format.longest_side,
        f"{len(rasters)} pages": len(rasters) > 1 and "pages" not in holds and not same_format,
        "pages that differ in size or depth": "pages" in holds
        and "mixed" not in holds
        and len({(raster.samples.shape, raster.samples.dtype) for raster in rasters}) > 1
        and (not same_format or format.name == "npy"),
    }
    if format.dtypes and wrong is not None:
        depth = "complex" if wrong.kind == "c" else f"{8 * wrong.itemsize}-bit"
        losses[f"{depth} ({wrong.name}) values"] = True
    if "channels" not in holds:
        losses[f"{channels} channels"] = channels not in ((4,) if metadata.cmyk else (1, 3))
        losses["several alpha channels"] = rasters[0].alphas > 1
    if lost := [what for what, is_lost in losses.items() if is_lost]:
        raise ValueError(f"{format.title} cannot hold {' or '.join(lost)}. Write TIFF.")


def describe(
    format: Format, metadata: Metadata, left_out: Sequence[str], missing: Sequence[str]
) -> list[str]:
    """The warnings for a file, given what its writer ``left_out`` and its ``missing`` companions."""
    notes = [f"Left out: the {what}." for what in (*metadata.left_out, *left_out)]
    if metadata.format != format.name and (lost := _unsupported_metadata(format, metadata)):
        notes.append(f"{format.title} has no room for the {' and '.join(lost)}.")
    if metadata.format == format.name and missing:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        notes.append(
            f"It is one file of a set, which also needs {', '.join(missing[:3])}{more} beside it. "
            "Denoise the whole set into one folder, under the same names."
        )
    return notes


def _unsupported_metadata(format: Format, metadata: Metadata) -> list[str]:
    screen = metadata.dpi is None or round(metadata.dpi[0]) in (72, 96)  # what programs fill in
    shared = (
        ("exif", "EXIF", metadata.exif),
        ("icc", "ICC profile", metadata.icc_profile),
        ("xmp", "XMP", metadata.xmp),
        ("dpi", "resolution", not screen),
        ("comment", "comment", metadata.comment),
        ("", "colour filter pattern", metadata.cfa),
        ("", f"{len(metadata.trailer)} bytes after the picture", metadata.trailer.strip(b"\0")),
    )
    lost = [name for word, name, present in shared if present and word not in format.holds]
    return [*lost, *metadata.native_names]
