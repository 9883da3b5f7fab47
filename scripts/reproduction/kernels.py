"""The comparison of kernel methods: Table I."""

from reproduction.lab import Lab, cells, table
from torch_hosvd import NLMeans, OptimalSpatialAdaptation, SteeringKernelRegression

METHODS = [SteeringKernelRegression(), NLMeans(patchwise=False), OptimalSpatialAdaptation()]
FIGURES = {15: (33.69, 32.40, 33.71), 25: (31.70, 29.59, 31.73), 50: (28.28, 25.55, 28.46)}


def run(lab: Lab) -> str:
    rows = [
        [trial.name, sigma, *map(cells, figures, map(trial.psnr, METHODS))]
        for sigma, figures in FIGURES.items()
        for trial in lab.trials(["Lena"], sigma, quantised=True)
    ]
    return table(["image", "σ", *(f"`{type(method).__name__}`" for method in METHODS)], rows)
