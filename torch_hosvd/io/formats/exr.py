"""OpenEXR, through its own library. Each layer of colour is a page, and other channels are copied."""

import io
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import OpenEXR

from torch_hosvd.io import stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import NoImage, check_size, unsupported

#: Layers that a renderer fills with measurements, though it may call their channels R, G and B.
_DATA = re.compile(
    r"crypto|normal|depth|position|motion|vector|velocity|index|mask|matte|(^|[._])(n|p|z|uv|id)$",
    re.IGNORECASE,
)
#: Any other compression, even one that a later OpenEXR adds, is replaced by ZIP.
_LOSSLESS = {"NO", "RLE", "ZIPS", "ZIP", "PIZ", "HTJ2K32", "HTJ2K256", "ZSTD"}


class Layer(NamedTuple):
    """The channels of one page, of which the last ``alphas`` are alpha."""

    channels: list[Any]
    alphas: int = 0


def read(path: Path, max_megapixels: float, all_data: bool = False) -> Contents:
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
    if not (layers := _layers(file, all_data)):
        raise NoImage("only channels such as depth or identifiers", has_ancillary=not all_data)
    rasters = [Raster(np.dstack([c.pixels for c in layer]), alphas) for layer, alphas in layers]
    in_pages = {id(channel) for layer in layers for channel in layer.channels}
    others = [n for part in file.parts for n, c in part.channels.items() if id(c) not in in_pages]
    levels = any("tiles" in h and h["tiles"].mode != OpenEXR.ONE_LEVEL for h in headers)
    return rasters, Metadata(
        "exr",
        premultiplied=any(raster.alphas for raster in rasters),
        native=data,
        native_names=("OpenEXR attributes", *["other channels"] * bool(others)),
        left_out=("reduced copies (mipmaps)",) * levels,
        nodata=math.nan,
        ancillary=tuple(dict.fromkeys(name.rpartition(".")[0] or name for name in others)),
        all_data=all_data,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the file that was read with new pixels, or else one layer. Compression is lossless."""
    if data := metadata.native_to("exr"):
        file = _open(data)
        for (layer, _), raster in zip(_layers(file, metadata.all_data), rasters, strict=True):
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


def _layers(file: Any, all_data: bool) -> list[Layer]:
    """The layers of colour, and with ``all_data`` each other channel of floats by itself."""
    layers = []
    for part in file.parts:
        by_layer = defaultdict[str, dict[str, Any]](dict)
        for name, channel in sorted(part.channels.items()):
            layer, _, last = name.rpartition(".")
            if channel.pixels.dtype.kind == "f":
                short = last[0] if last.lower() in ("red", "green", "blue", "alpha") else last
                by_layer[layer][short.upper()] = channel
        for layer, channels in sorted(by_layer.items()):
            names = [n for n in "RGB" if n in channels]
            names = names or ["Y"] * ("Y" in channels and "X" not in channels)
            alpha = [channels.pop("A")] if "A" in channels else []
            if names and not _DATA.search(layer or part.name()):
                colours = [channels.pop(name) for name in names]
                if len({channel.pixels.dtype for channel in colours + alpha}) == 1:
                    layers.append(Layer(colours + alpha, len(alpha)))
                elif len({channel.pixels.dtype for channel in colours}) == 1:
                    layers.append(Layer(colours))
                else:
                    layers += [Layer([channel]) for channel in colours]
            if all_data and "crypto" not in (layer or part.name()).lower():  # hashes, not values
                layers += [Layer([channel]) for channel in channels.values()]
    return layers
