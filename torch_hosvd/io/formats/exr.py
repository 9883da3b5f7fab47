"""OpenEXR, through its own library. Each layer of colour is a page, and other channels are copied."""

import io
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import OpenEXR

from torch_hosvd.io import stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import Refusal, check_size, unsupported

#: Layers that a renderer fills with measurements, though it may call their channels R, G and B.
_DATA = re.compile(
    r"crypto|normal|depth|position|motion|vector|velocity|index|mask|matte|(^|[._])(n|p|z|uv|id)$",
    re.IGNORECASE,
)
#: Any other compression, even one that a later OpenEXR adds, is replaced by ZIP.
_LOSSLESS = {"NO", "RLE", "ZIPS", "ZIP", "PIZ", "HTJ2K32", "HTJ2K256", "ZSTD"}


def read(path: Path, max_megapixels: float) -> Contents:
    """Read the layers of every part. The native metadata is the whole file."""
    data = path.read_bytes()
    headers = [part.header for part in _open(data, header_only=True).parts]
    check_size(sum(map(_claim, headers)), max_megapixels)
    if any(header["type"] in (OpenEXR.deepscanline, OpenEXR.deeptile) for header in headers):
        raise unsupported("deep pixels", "Flatten it first.")
    if any(c.xSampling * c.ySampling > 1 for header in headers for c in header["channels"]):
        raise unsupported("subsampled channels", "Save it as RGB.")
    file = _open(data)
    if len(file.parts) != len(headers) or not all(part.channels for part in file.parts):
        raise EOFError("it lacks some of its pixels")
    if not (layers := _layers(file)):
        raise Refusal("It holds no colour, only channels such as depth or identifiers.")
    rasters = [Raster(np.dstack([c.pixels for c in layer]), alphas) for layer, alphas in layers]
    others = sum(len(part.channels) for part in file.parts) > sum(len(layer) for layer, _ in layers)
    levels = any("tiles" in h and h["tiles"].mode != OpenEXR.ONE_LEVEL for h in headers)
    return rasters, Metadata(
        "exr",
        premultiplied=any(raster.alphas for raster in rasters),
        native=data,
        native_names=("OpenEXR attributes", *["other channels"] * others),
        left_out=("reduced copies (mipmaps)",) * levels,
        nodata=math.nan,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the file that was read with new pixels, or else one layer. Compression is lossless."""
    if data := metadata.native_to("exr"):
        file = _open(data)
        for (layer, _), raster in zip(_layers(file), rasters, strict=True):
            samples = stacks.join([raster], (*layer[0].pixels.shape, len(layer)), "YXS")
            for channel, plane in zip(layer, np.moveaxis(samples, 2, 0), strict=True):
                channel.pixels = plane.copy()
        for header in (part.header for part in file.parts):
            if header["compression"].name.removesuffix("_COMPRESSION") not in _LOSSLESS:
                header["compression"] = OpenEXR.ZIP_COMPRESSION
            if "tiles" in header:
                header["tiles"].mode = OpenEXR.ONE_LEVEL
            header.pop("chunkCount", None)
    else:
        (raster,) = rasters
        samples = raster.samples.copy()
        if raster.alphas and not metadata.premultiplied:
            samples[..., :-1] *= samples[..., -1:]
        names = ("Y" if raster.channels == 1 else "RGB") + "A" * raster.alphas
        planes = {name: samples[..., n].copy() for n, name in enumerate(names)}
        file = OpenEXR.File({"compression": OpenEXR.ZIP_COMPRESSION}, planes)
    buffer = io.BytesIO()
    file.write(buffer)
    path.write_bytes(buffer.getbuffer())
    return []


def _open(data: bytes, header_only: bool = False) -> Any:
    return OpenEXR.File(io.BytesIO(data), separate_channels=True, header_only=header_only)


def _claim(header: dict[str, Any]) -> float:
    sides = (int(last) - int(first) + 1 for first, last in zip(*header["dataWindow"], strict=True))
    return math.prod(sides) * max(1, len(header["channels"]) / 4)


def _layers(file: Any) -> list[tuple[list[Any], int]]:
    """The channels of each page, and whether the last is alpha."""
    pages = []
    for part in file.parts:
        layers = defaultdict[str, dict[str, Any]](dict)
        for name, channel in sorted(part.channels.items()):
            layer, _, last = name.rpartition(".")
            if channel.pixels.dtype.kind == "f" and not _DATA.search(layer or part.name()):
                short = last[0] if last.lower() in ("red", "green", "blue", "alpha") else last
                layers[layer][short.upper()] = channel
        for _, found in sorted(layers.items()):
            names = [n for n in "RGB" if n in found] or ["Y"] * ("Y" in found and "X" not in found)
            if colours := [found[name] for name in names]:
                alpha = [found["A"]] if "A" in found else []
                if len({channel.pixels.dtype for channel in colours + alpha}) == 1:
                    pages.append((colours + alpha, len(alpha)))
                elif len({channel.pixels.dtype for channel in colours}) == 1:
                    pages.append((colours, 0))
                else:
                    pages += [([channel], 0) for channel in colours]
    return pages
