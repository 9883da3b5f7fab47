"""Rajwade, Rangarajan and Banerjee (2013): Tables 1 to 4, and Figures 2 and 10."""

from functools import partial

from reproduction.experiments import Dataset, table
from torch_hosvd import (
    DCT3D,
    HOSVD,
    LPGPCA,
    NLSVD,
    NLMeans,
    PatchSVD,
    oracle_svd,
    select_patch_size,
    select_sigma,
)

# The paper's name for a method, ours, sigma, and the paper's PSNR on each image.
ROWS = [
    ("HOSVD", HOSVD(wiener=False), 20, {"Barbara": 31.533, "boat": 30.491}),
    ("HOSVD", HOSVD(wiener=False), 20, {"Lena": 32.411, "couple": 30.299}),
    ("HOSVD", HOSVD(wiener=False), 30, {"Barbara": 29.462, "boat": 28.650}),
    ("HOSVD2", HOSVD(), 20, {"Barbara": 31.845, "boat": 30.646, "Lena": 32.653, "couple": 30.472}),
    ("HOSVD2", HOSVD(), 30, {"Barbara": 29.795, "boat": 28.862}),
    ("4D-HOSVD", HOSVD(wiener=False), 30, {"Kodak 03": 32.337, "Kodak 23": 33.056}),
    ("4D-HOSVD2", HOSVD(), 30, {"Kodak 03": 32.787, "Kodak 23": 33.378}),
    ("3D-IHOSVD", HOSVD(wiener=False, color="pca"), 30, {"Kodak 03": 31.742, "Kodak 23": 32.032}),
    ("patch SVD, rank 1", PatchSVD("rank", 1, stride=1), 20, {"Barbara": 23.9}),
    ("patch SVD, rank 2", PatchSVD("rank", 2, stride=1), 20, {"Barbara": 25.05}),
    ("patch SVD, threshold 3σ", PatchSVD("threshold", threshold=3, stride=1), 20, {"Barbara": 23.42}),
    ("patch SVD, residual", PatchSVD(stride=1), 20, {"Barbara": 25.8}),
    ("oracle SVD", oracle_svd, 20, {"Barbara": 36.603, "boat": 35.510}),
    ("NL-SVD", NLSVD(), 20, {"Barbara": 30.878, "boat": 30.187, "Lena": 32.240}),
    ("3D-DCT", DCT3D(), 20, {"Barbara": 30.543, "boat": 29.596}),
    ("NL-means", NLMeans(9, 20, bandwidth=0.4), 20, {"Barbara": 29.421}),
    ("LPG-PCA1", LPGPCA(refine=False), 20, {"Barbara": 30.798, "boat": 30.020}),
    ("LPG-PCA2", LPGPCA(), 20, {"Barbara": 31.385, "boat": 30.251}),
]  # fmt: skip


def run(dataset: Dataset) -> str:
    rows = []
    for name, method, sigma, figures in ROWS:
        for trial in dataset.trials(figures, sigma, quantised=True):
            paper, ours = figures[trial.name], trial.psnr(method)
            rows.append([name, trial.name, sigma, paper, ours, f"{ours - paper:+.2f}"])
    return table(["method", "image", "σ", "paper", "ours", "difference"], rows) + _selection(
        dataset
    )


def _selection(dataset: Dataset) -> str:
    rows = []
    for trial in dataset.trials(["Barbara"], 20, quantised=True):
        size = int(trial.measure("select_patch_size", partial(select_patch_size, trial.noisy, 20)))
        rows.append(["patch size, of 3 to 16", trial.name, 20, 11, size])
        rows.append(["NL-SVD's PSNR at that size", trial.name, 20, 30.958, trial.psnr(NLSVD(size))])
    for trial in dataset.trials(["boat"], 20, quantised=True):
        sigma = trial.measure("select_sigma", partial(select_sigma, trial.noisy, range(2, 83, 5)))
        rows.append(["σ, of 2, 7, …, 82", trial.name, 20, "a plot", int(sigma)])
    return table(["chosen by residual correlation", "image", "σ", "paper", "ours"], rows)
