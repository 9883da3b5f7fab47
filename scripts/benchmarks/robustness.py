"""``balanced`` beside ``bm3d`` at other noise levels, with a wrong sigma, and on unfamiliar images."""

from pathlib import Path

import numpy as np
from skimage import data as pictures

from benchmarks import peers
from benchmarks.protocol import load_folder, mean_psnr, table
from torch_hosvd import LearnedHOSVD

TITLE = "Other strengths of noise, a wrong σ and other kinds of image"


def unfamiliar_images() -> dict[str, np.ndarray]:
    """Crops of scikit-image's samples, of kinds that the weights never saw."""
    images = {
        "printed page": pictures.page(),
        "handwriting": pictures.text(),
        "cell, phase image": pictures.cell()[250:506, 290:546],
        "retina": pictures.microaneurysms(),
        "stained tissue, colour": pictures.immunohistochemistry()[:192, :192],
        "logo, colour": pictures.logo()[40:232, 150:342, :3],
        "silhouette": pictures.horse()[:256, 130:386] * 255,
        "phantom": pictures.shepp_logan_phantom()[100:356, 72:328] * 255,
        "galaxies, colour": pictures.hubble_deep_field()[300:492, 400:592],
        "moon": pictures.moon()[:256, :256],
        "colour wheel": pictures.colorwheel()[:192, :192],
    }
    return {name: image.astype(np.float64) for name, image in images.items()}


def run(data: Path) -> str:
    images, methods = (
        load_folder(data / "set12"),
        [peers.ours("balanced", LearnedHOSVD()), peers.BM3D],
    )
    levels, factors, unfamiliar = (10, 15, 25, 50, 75), (0.8, 1, 1.25, 1.5, 2), unfamiliar_images()
    by_level = table(
        ["Set12, σ", *map(str, levels)],
        ([m.name, *(mean_psnr(m, images, s) for s in levels)] for m in methods),
    )
    by_error = table(
        ["Set12's seven small images, given", *(f"{f}σ" for f in factors)],
        (
            [f"{m.name}, σ = {s}", *(mean_psnr(m, images[:7], s, f * s) for f in factors)]
            for s in (15, 25)
            for m in methods
        ),
    )
    by_kind = table(
        ["scikit-image's samples, σ = 25", *(m.name for m in methods)],
        (
            [name, *(mean_psnr(m, [image], 25) for m in methods)]
            for name, image in unfamiliar.items()
        ),
    )
    return f"All in dB.\n\n{by_level}\n\n{by_error}\n\n{by_kind}"
