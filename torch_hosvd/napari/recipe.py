"""The Python and the command that repeat what Apply does."""

import math
import os
import re
import shlex
import subprocess
from pathlib import Path
from typing import Any

from torch_hosvd.napari.provenance import SourceFile
from torch_hosvd.napari.settings import Settings

_LOSSLESS = (".png", ".tif", ".tiff", ".npy")


def python(layer: Any, settings: Settings) -> str:
    """Lines for napari's console, which leave the result in ``clean``."""
    data = f"viewer.layers[{layer.name!r}].data" + "[0]" * layer.multiscale
    has_alpha = layer.rgb and layer.data.shape[-1] == 4
    image = "image" + "[..., :3]" * has_alpha
    arguments, names = [image, *_keywords(settings.for_denoise())], "denoise"
    lines = [f"image = {data}"]
    if settings.region:
        names += ", estimate_noise"
        keywords = ", ".join(_keywords(settings.for_estimate()))
        lines.append(f"noise = estimate_noise({image}, {keywords})")
        arguments.append("noise=noise")
    if has_alpha or settings.unrounded:
        dtype = ", 'float32'" * settings.unrounded
        start = "np.array(image" if has_alpha else "np.empty(image.shape"
        lines.append(f"clean = {start}{dtype})")
        arguments.append("out=clean" + "[..., :3]" * has_alpha)
    lines.append("clean = " * (not has_alpha) + f"denoise({', '.join(arguments)})")
    imports = ["import numpy as np"] * bool(has_alpha or settings.unrounded or settings.region)
    return "\n".join([*imports, f"from torch_hosvd import {names}", *lines])


def command(layer: Any, settings: Settings, file: SourceFile | None) -> str:
    """Lines for a shell. Without a file, the first one says to save the layer."""
    lines = []
    if file is None:
        path = Path(re.sub(r"\W+", "_", layer.name) + ".tif")
        lines.append(f"# First save the layer as {path}, with File > Save Selected Layers.")
    else:
        path = file.path
    suffix = path.suffix.lower()
    if suffix != ".npy" and not re.search("YXC?$" if layer.rgb else "YX$", settings.letters):
        return (
            f"# The command takes a file's last axes as Y and X. For {settings.axes}, use Python."
        )
    if suffix not in _LOSSLESS or (settings.unrounded and suffix == ".png"):
        suffix = ".tif" if settings.unrounded else ".png"
    output = path.with_name(f"{path.stem}-denoised{suffix}")
    flags = _flags(settings.for_denoise()) + ["--dtype", "float32"] * settings.unrounded
    if settings.region:
        model = path.with_name(f"{path.stem}-noise.json")
        lines.append(_line("estimate", path, *_flags(settings.for_estimate()), "--save", model))
        flags += ["--noise-model", str(model)]
    return "\n".join([*lines, _line("denoise", path, "-o", output, *flags)])


def _keywords(arguments: dict[str, Any]) -> list[str]:
    def literal(value: Any) -> str:
        if isinstance(value, tuple):
            return f"np.s_[{_region(value)}]"
        is_special = isinstance(value, float) and not math.isfinite(value)
        return f"float('{value}')" if is_special else repr(value)

    return [f"{name}={literal(value)}" for name, value in arguments.items()]


def _flags(arguments: dict[str, Any]) -> list[str]:
    words = []
    for name, value in arguments.items():
        words.append(f"--{name}")
        if value is not True:
            words.append(_region(value) if isinstance(value, tuple) else str(value))
    return words


def _region(region: tuple[slice, ...]) -> str:
    return ",".join(f"{span.start}:{span.stop}" for span in region)


def _line(*words: object) -> str:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["torch-hosvd", *map(str, words)])
