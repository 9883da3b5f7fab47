"""Feschet (2019): the parameter studies of section 4, and the extensions of section 5."""

from collections.abc import Callable
from statistics import fmean

from reproduction.experiments import Dataset, Trial, table
from torch_hosvd import DA3D, HOSVD, SOSBoosting, oracle_hosvd

SETS = {"grey": ["cameraman", "house"], "colour": ["Kodak 03", "Kodak 23"]}
STUDIES = {  # a setting: its values, and what the paper concludes
    "color": (["joint"], "RGB is never worse than opponent colours"),
    "patch_size": ([5, 11], "grey gains from larger patches, colour from smaller ones"),
    "group_size": ([20, 40, 80], "no gain above 40"),
    "search_radius": ([10, 28], "wider is a little better in colour, worse in grey"),
    "match_scale": ([0.4, 2.0], "only the lowest value matters"),
    "threshold_scale": ([0.4, 0.7, 2.0], "0.7 is best in colour; grey is level from 1 to 2"),
    "stride": ([1, 5], "almost no effect up to 5"),
}


def run(dataset: Dataset) -> str:
    return _studies(dataset) + _extensions(dataset)


def _sets(dataset: Dataset, sigma: float) -> dict[str, list[Trial]]:
    sets = {
        kind: dataset.trials(names, sigma, quantised=False, crop=256)
        for kind, names in SETS.items()
    }
    return {kind: trials for kind, trials in sets.items() if trials}


def _mean(trials: list[Trial], method: Callable) -> float:
    return fmean(trial.psnr(method) for trial in trials)


def _studies(dataset: Dataset) -> str:
    sets = _sets(dataset, 25)
    if not sets:
        return ""
    base = {kind: _mean(trials, HOSVD(color="opp")) for kind, trials in sets.items()}
    rows = [['`HOSVD(color="opp")`', "", *base.values(), ""]]
    for name, (values, conclusion) in STUDIES.items():
        methods = [HOSVD(**{"color": "opp", name: value}) for value in values]
        changes = [
            " / ".join(f"{_mean(trials, method) - base[kind]:+.2f}" for method in methods)
            for kind, trials in sets.items()
        ]
        rows.append([f"`{name}`", " / ".join(map(str, values)), *changes, conclusion])
    return table(["setting, at σ 25", "values", *sets, "the paper finds"], rows)


def _extensions(dataset: Dataset) -> str:
    hosvd, rows = HOSVD(color="opp"), []
    for sigma in (15, 25, 50):
        for kind, trials in _sets(dataset, sigma).items():
            base = _mean(trials, hosvd)
            others = (DA3D(hosvd), SOSBoosting(hosvd), oracle_hosvd)
            rows.append([kind, sigma, base, *(f"{_mean(trials, m) - base:+.2f}" for m in others)])
    return table(["images", "σ", "HOSVD2", "`DA3D`", "`SOSBoosting`", "oracle HOSVD"], rows)
