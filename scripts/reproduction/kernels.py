"""The comparison of kernel methods: Table I."""

from reproduction.experiments import Dataset, cells, table
from torch_hosvd import NLMeans, OptimalSpatialAdaptation, SteeringKernelRegression

FIGURES = {15: (33.69, 32.40, 33.71), 25: (31.70, 29.59, 31.73), 50: (28.28, 25.55, 28.46)}
# The paper took the best settings at each sigma. These rounds and bandwidths were chosen on BSDS500.
STEERING = {15: (6, 2.8), 25: (11, 2.4), 50: (17, 2.1)}


def run(dataset: Dataset) -> str:
    rows = []
    for sigma, figures in FIGURES.items():
        methods = [
            SteeringKernelRegression(*STEERING[sigma]),
            NLMeans(patchwise=False),
            OptimalSpatialAdaptation(),
        ]
        for trial in dataset.trials(["Lena"], sigma, quantised=True):
            rows.append([trial.name, sigma, *map(cells, figures, map(trial.psnr, methods))])
    return table(["image", "σ", *(f"`{type(method).__name__}`" for method in methods)], rows)
