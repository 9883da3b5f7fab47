"""Comparing methods on clean images with noise added."""

import csv
import io
import math
import statistics
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from pathlib import Path

from torch import Tensor

from torch_hosvd.evaluation import scoring
from torch_hosvd.evaluation.montage import panel, write_montage
from torch_hosvd.evaluation.scoring import Method, Score
from torch_hosvd.io import atomic

FORMAT_VERSION = 1
COLUMNS = "file page method noise blind sigma psnr ssim ncc seconds version".split()  # noqa: SIM905


@dataclass
class Evaluation:
    """The scores of several methods, and of the noisy input, on the pages added so far."""

    methods: Mapping[str, Method]
    sigma: float
    noise: str = "white"
    blind: bool = False
    rows: list[tuple[str, int, str, Score]] = field(default_factory=list)
    _warmed_up: set[int] = field(default_factory=set)

    def add(self, file: str, number: int, clean: Tensor, seed: int, picture: Path | None) -> None:
        """Score every method on page ``number`` of a file, and perhaps show the results."""
        if len(clean) not in self._warmed_up:
            self._warmed_up.add(len(clean))
            for method in self.methods.values():
                scoring.warm_up(method, len(clean))
        limits = scoring.value_range(clean)
        noisy, clean = scoring.add_noise(clean, self.sigma, seed, self.noise)
        results, scores = {"noisy": noisy}, {"noisy": scoring.score(noisy, clean, limits)}
        for name, method in self.methods.items():
            results[name], _, seconds = scoring.timed(
                method, noisy, None if self.blind else self.sigma
            )
            scores[name] = scoring.score(results[name], clean, limits, seconds)
        self.rows += [(file, number, name, score) for name, score in scores.items()]
        if picture:  # each result stands above what its method took out of the noisy image
            above = [panel(f"{n}, {scores[n].psnr:.2f} dB", x, *limits) for n, x in results.items()]
            kept = {"noise added": clean} | {f"removed by {n}": results[n] for n in self.methods}
            below = [panel(n, noisy - x, -3 * self.sigma, 3 * self.sigma) for n, x in kept.items()]
            write_montage(picture, [[panel("clean", clean, *limits), *above], [None, *below]])

    def means(self) -> dict[str, Score]:
        """Each method's mean scores, over the pages on which they are defined."""
        means = {}
        for name in ("noisy", *self.methods):
            scores = (astuple(score) for *_, method, score in self.rows if method == name)
            columns = ([v for v in c if not math.isnan(v)] for c in zip(*scores, strict=True))
            means[name] = Score(*(statistics.fmean(column or [math.nan]) for column in columns))
        return means

    def write_csv(self, path: Path) -> None:
        """Write a row for each page and method."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(COLUMNS)
        for file, number, name, score in self.rows:
            # A spreadsheet would run a name that starts so as a formula.
            safe = f"./{file}" if file.lstrip().startswith(tuple("=+-@")) else file
            values = (f"{value:.6g}" for value in (self.sigma, *astuple(score)))
            writer.writerow(
                [safe, number, name, self.noise, int(self.blind), *values, FORMAT_VERSION]
            )
        with atomic.replacing(path) as output:
            output.write(text.getvalue().encode(errors="backslashreplace"))
