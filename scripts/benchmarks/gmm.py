"""Time to train the mixture beside scikit-learn, and to denoise with it beside ``bm3d``."""

import contextlib
import time
import warnings
from pathlib import Path

import torch
from sklearn.mixture import GaussianMixture

from benchmarks import protocol
from benchmarks.peers import BM3D, ours
from torch_hosvd import IterativeHOSVD, gmm
from torch_hosvd.gmm.patches import Patches
from torch_hosvd.training.photos import read_photos

TITLE = "GMM training and IterativeHOSVD"
COMPONENTS, PATCHES, HELD_OUT, MOST_EPOCHS = 16, 100_000, 20_000, 40


def patches(data: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """7×7 patches to train on, and others from the same images to score."""
    stream = Patches(read_photos(data / "train", 7), 7, PATCHES + HELD_OUT, seed=0)
    rows = stream[torch.arange(len(stream))]
    return rows[:-HELD_OUT], rows[-HELD_OUT:]


def score(prior: gmm.PatchGMM, held_out: torch.Tensor) -> float:
    """Mean log-likelihood, in nats."""
    return float(prior.log_likelihood(held_out).mean())


def _sgd(train: torch.Tensor, held_out: torch.Tensor, target: float) -> tuple[int, float, float]:
    """The rate's decay needs the length of the run, so each length is a run of its own."""
    for epochs in (2, 3, 4, 5, 6, 8, 12):
        start = time.perf_counter()
        prior = gmm.fit(train, COMPONENTS, epochs=epochs)
        seconds, reached = time.perf_counter() - start, score(prior, held_out)
        if reached >= target:
            break
    return epochs, reached, seconds


def _sklearn(
    train: torch.Tensor, held_out: torch.Tensor, target: float
) -> tuple[int, float, float]:
    """One run, scored after each M-step with the clock stopped."""
    log, scoring = [], []

    class Watched(GaussianMixture):
        def _m_step(self, *arguments, **options):
            super()._m_step(*arguments, **options)
            now = time.perf_counter()
            log.append(
                (len(log) + 1, float(self.score(held_out.numpy())), now - start - sum(scoring))
            )
            scoring.append(time.perf_counter() - now)
            if log[-1][1] >= target:
                raise StopIteration

    start = time.perf_counter()
    with contextlib.suppress(StopIteration), warnings.catch_warnings(action="ignore"):
        Watched(COMPONENTS, max_iter=MOST_EPOCHS, tol=0, random_state=0).fit(train.numpy())
    return log[-1]


def training(data: Path) -> str:
    """The race to the likelihood of closed-form EM."""
    train, held_out = patches(data)
    one = score(gmm.fit(train, 1, m_step="closed-form", epochs=1), held_out)
    gain = score(gmm.fit(train, COMPONENTS, m_step="closed-form"), held_out) - one
    target = one + 0.99 * gain
    runs = {
        "`gmm.fit`": _sgd(train, held_out, target),
        "scikit-learn": _sklearn(train, held_out, target),
    }
    rows = [
        (name, epochs, f"{(reached - one) / gain:.1%}", seconds, seconds / runs["`gmm.fit`"][2])
        for name, (epochs, reached, seconds) in runs.items()
    ]
    return (
        "Time to reach 99% of the held-out log-likelihood that 30 epochs of closed-form EM gain over "
        f"one Gaussian, with {COMPONENTS} components on {len(train):,} float32 patches of 7×7. For "
        "`gmm.fit` it is the shortest run that does; `GaussianMixture` is stopped when it does, or "
        f"after {MOST_EPOCHS} epochs.\n\n"
        + protocol.table(["", "epochs", "gain reached", "seconds", "ratio"], rows)
    )


def denoising(data: Path) -> str:
    """The time for one image."""
    noisy = protocol.add_noise(protocol.load(data / "set12" / "09.png"), 30, 0)
    methods = [
        BM3D,
        *(ours(f'`IterativeHOSVD("{g}")`', IterativeHOSVD(g)) for g in ("gmm", "nearest")),
    ]
    rows = []
    for method in methods:
        method.run(noisy[:48, :48], 30)
        start = time.perf_counter()
        method.run(noisy, 30)
        seconds = time.perf_counter() - start
        rows.append((method.name, seconds, seconds / (rows[0][1] if rows else seconds)))
    return (
        "One call on Barbara (512², grey) at σ = 30, after warming up on a crop.\n\n"
        + protocol.table(["", "seconds", "× `bm3d`"], rows)
    )


def run(data: Path) -> str:
    return f"{training(data)}\n\n{denoising(data)}"
