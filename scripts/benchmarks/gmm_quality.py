"""The tables for Guo et al. in docs/reproduction.md, and an ablation.

From scripts/, run ``python -m benchmarks.gmm_quality DATA``.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from benchmarks import protocol
from benchmarks.gmm import COMPONENTS, patches, score
from benchmarks.peers import BM3D, ours
from torch_hosvd import HOSVD, IterativeHOSVD, gmm
from torch_hosvd.gmm import classes
from torch_hosvd.gmm.training import M_STEPS
from torch_hosvd.papers import iterative
from torch_hosvd.training.photos import read_photos

SIGMAS = (10, 30, 50)
IMAGES = ("01", "02", "03", "05", "09")


def _scheduled(**changes) -> dict:
    schedules = iterative.SCHEDULES["tuned", "soft"]
    return {
        "SCHEDULES": {("tuned", "soft"): [schedule._replace(**changes) for schedule in schedules]}
    }


def parts(data: Path, folder: Path) -> str:
    """One change at a time, on crops of validation images."""
    images = [
        (x @ (0.299, 0.587, 0.114))[80:224, 80:224]
        for x in protocol.load_folder(data / "validation")[::4]
    ]
    gmm.fit(read_photos(data / "free", 7), 32).save(folder / "small")
    gmm.PatchGMM.shipped(7).save(folder / "large")
    nearest, published = {"grouping": "nearest"}, {"grouping": "gkglm", "settings": "paper"}
    variants = {
        "`nearest`": (nearest, {}),
        "groups of 70": (nearest, _scheduled(group_size=70)),
        "groups of 100": (nearest, _scheduled(group_size=100)),
        "eleven rounds": (nearest, _scheduled(patch_sizes=(9, 8, 8, 7, 7, 6, 6, 6, 5, 5, 5))),
        "a stride of 3": (nearest, _scheduled(stride=3)),
        "`gmm`, classes alone": ({}, {"PRIOR_SHARE": 0.0}),
        "`gmm`, one prior of 32": ({"prior": folder / "small"}, {}),
        "`gmm`, one prior of 250": ({"prior": folder / "large"}, {}),
        "`gmm`": ({}, {}),
        "`gmm`, hard": ({"threshold": "hard"}, {}),
        "`gkglm`": ({"grouping": "gkglm"}, {}),
        "a prior of 32": ({"grouping": "gkglm", "prior": folder / "small"}, {}),
        "no k-means": ({"grouping": "gkglm"}, {"MOST_CLUSTERS": 1}),
        "clusters of 200": ({"grouping": "gkglm"}, {"CLUSTER": 200}),
        "as published": (published, {}),
        "as published, hard": (published | {"threshold": "hard"}, {}),
    }
    rows = []
    for name, (arguments, constants) in variants.items():
        with ExitStack() as patched:
            for key, value in constants.items():
                module = iterative if hasattr(iterative, key) else classes
                patched.enter_context(mock.patch.object(module, key, value))
            rows.append(
                (name, protocol.mean_psnr(ours("", IterativeHOSVD(**arguments)), images, 30))
            )
    return protocol.table(["", "dB at σ = 30"], rows)


def tables(data: Path) -> Iterator[str]:
    """Each table as soon as it is known."""
    images = [protocol.load(data / "set12" / f"{name}.png") for name in IMAGES]

    def psnr(denoiser, sigma=30, count=None):
        return protocol.mean_psnr(ours("", denoiser), images[:count], sigma)

    methods = {
        "`HOSVD()`": HOSVD(),
        '`IterativeHOSVD("nearest")`': IterativeHOSVD("nearest"),
        "`IterativeHOSVD()`": IterativeHOSVD(),
        "as published": IterativeHOSVD("gkglm", settings="paper"),
    }
    rows = [(name, *(psnr(method, sigma) for sigma in SIGMAS)) for name, method in methods.items()]
    rows.append(("`bm3d`", *(protocol.mean_psnr(BM3D, images, sigma) for sigma in SIGMAS)))
    yield protocol.table(["PSNR, dB", *(f"σ = {sigma}" for sigma in SIGMAS)], rows)

    with tempfile.TemporaryDirectory() as folder:
        yield parts(data, Path(folder))

    train, held_out = patches(data)
    one, rows = score(gmm.fit(train, 1, m_step="closed-form", epochs=1), held_out), []
    with tempfile.TemporaryDirectory() as folder:
        for m_step in M_STEPS:
            prior, path = gmm.fit(train, COMPONENTS, m_step=m_step), Path(folder, m_step)
            prior.save(path)
            gain = score(prior, held_out) - one
            rows.append((m_step, gain, psnr(IterativeHOSVD("gkglm", prior=path), count=2)))
    yield protocol.table(["`m_step`", "gain over one Gaussian, nats", "dB with `gkglm`"], rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Name the folder that holds set12, free, train and validation.")
    for text in tables(Path(sys.argv[1])):
        print(text, end="\n\n", flush=True)
