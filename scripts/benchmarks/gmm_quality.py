"""The tables of docs/gmm.md. From scripts/, run ``python -m benchmarks.gmm_quality DATA``."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import protocol
from benchmarks.gmm import COMPONENTS, patches, score
from benchmarks.peers import ours
from torch_hosvd import HOSVD, IterativeHOSVD, gmm
from torch_hosvd.gmm.training import M_STEPS

TITLE = "What each part of IterativeHOSVD is worth"
IMAGES = ("01", "02", "03", "05", "09")
VARIANTS = (
    ("tuned", "nearest", "soft"),
    ("tuned", "gkglm", "soft"),
    ("tuned", "gmm", "hard"),
    ("paper", "gkglm", "soft"),
    ("paper", "gkglm", "hard"),
)


def tables(data: Path) -> Iterator[str]:
    """Each table as soon as it is known."""
    images = [protocol.load(data / "set12" / f"{name}.png") for name in IMAGES]

    def psnr(denoiser, sigma=30, count=None):
        return protocol.mean_psnr(ours("", denoiser), images[:count], sigma)

    rows = [
        (f"`{method.__name__}()`", *(psnr(method(), sigma) for sigma in (10, 30, 50)))
        for method in (HOSVD, IterativeHOSVD)
    ]
    yield protocol.table(["PSNR, dB", "σ = 10", "σ = 30", "σ = 50"], rows)

    rows = [(s, g, t, psnr(IterativeHOSVD(g, threshold=t, settings=s))) for s, g, t in VARIANTS]
    yield protocol.table(["`settings`", "`grouping`", "`threshold`", "dB at σ = 30"], rows)

    train, held_out = patches(data)
    one, rows = score(gmm.fit(train, 1, m_step="closed-form", epochs=1), held_out), []
    with tempfile.TemporaryDirectory() as folder:
        for m_step in M_STEPS:
            prior, path = gmm.fit(train, COMPONENTS, m_step=m_step), Path(folder, m_step)
            prior.save(path)
            gain = score(prior, held_out) - one
            rows.append((m_step, gain, psnr(IterativeHOSVD("gkglm", prior=path), count=2)))
    yield protocol.table(["`m_step`", "gain over one Gaussian, nats", "dB with `gkglm`"], rows)


def run(data: Path) -> str:
    return "\n\n".join(tables(data))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Name the folder that holds set12 and train.")
    for text in tables(Path(sys.argv[1])):
        print(text, end="\n\n", flush=True)
