"""Deledalle, Salmon and Dalalyan (2011): the PSNR of the three patch PCAs, with a hard threshold."""

from reproduction.experiments import Dataset, cells, table
from torch_hosvd import GlobalPCA, HierarchicalPCA, LocalPCA

SETTINGS = {5: (2.5, 17), 10: (2.5, 21), 20: (2.75, 23)}  # by sigma: threshold, window
FIGURES = {  # at each of those levels: global, hierarchical, local
    "Barbara": [(37.6, 38.3, 38.5), (33.6, 34.5, 34.8), (29.7, 30.8, 31.1)],
    "boat": [(37.1, 37.2, 37.3), (33.5, 33.6, 33.7), (30.0, 30.2, 30.3)],
    "cameraman": [(37.8, 37.8, 38.0), (33.3, 33.4, 33.5), (29.3, 29.5, 29.6)],
    "house": [(39.1, 39.3, 39.5), (35.4, 35.7, 35.8), (32.2, 32.5, 32.5)],
    "Lena": [(38.4, 38.7, 38.8), (35.3, 35.4, 35.6), (32.1, 32.2, 32.3)],
}


def run(dataset: Dataset) -> str:
    rows = []
    for level, (sigma, (threshold, window)) in enumerate(SETTINGS.items()):
        methods = [
            GlobalPCA(threshold=threshold),
            HierarchicalPCA(threshold=threshold),
            LocalPCA(threshold=threshold, window_size=window),
        ]
        for trial in dataset.trials(FIGURES, sigma, quantised=False):
            figures = map(cells, FIGURES[trial.name][level], map(trial.psnr, methods))
            rows.append([trial.name, sigma, *figures])
    return table(["image", "σ", "`GlobalPCA`", "`HierarchicalPCA`", "`LocalPCA`"], rows)
