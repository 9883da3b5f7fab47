"""Comparing methods on clean images with noise added."""

import csv
import io
import math
import statistics
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path

from torch import Tensor

from torch_hosvd.batch import scoring
from torch_hosvd.batch.removal import Remover
from torch_hosvd.batch.scoring import Score
from torch_hosvd.batch.sheet import panel, write_sheet
from torch_hosvd.io import atomic

FORMAT_VERSION = 1


@dataclass
class Evaluation:
    """The scores of several methods, and of the noisy input, on the pages added so far."""

    removers: Mapping[str, Remover]
    sigma: float
    rows: list[tuple[str, int, str, Score]] = field(default_factory=list)
    _warm: set[int] = field(default_factory=set)

    def add(self, file: str, number: int, clean: Tensor, seed: int) -> dict[str, Tensor]:
        """Score every method on page ``number`` of a file, and return what each made of it."""
        if len(clean) not in self._warm:
            self._warm.add(len(clean))
            for remover in self.removers.values():
                scoring.warm_up(remover, len(clean))
        noisy = scoring.add_noise(clean, self.sigma, seed)
        results, scores = {"noisy": noisy}, {"noisy": scoring.score(noisy, clean, clip=False)}
        for name, remover in self.removers.items():
            results[name], _, seconds = scoring.timed(remover, noisy, self.sigma)
            scores[name] = scoring.score(results[name], clean, seconds)
        self.rows += [(file, number, name, score) for name, score in scores.items()]
        return results

    def means(self) -> dict[str, Score]:
        """Each method's mean scores, over the pages on which they are defined."""
        means = {}
        for name in ("noisy", *self.removers):
            scores = (astuple(score) for *_, method, score in self.rows if method == name)
            columns = ([v for v in c if not math.isnan(v)] for c in zip(*scores, strict=True))
            means[name] = Score(*(statistics.fmean(column or [math.nan]) for column in columns))
        return means

    def write_csv(self, path: Path) -> None:
        """Write a row for each page and method."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(
            ["file", "page", "method", "sigma", *(f.name for f in fields(Score)), "version"]
        )
        for file, number, name, score in self.rows:
            # A spreadsheet would run a name that starts so as a formula.
            safe = f"./{file}" if file.lstrip().startswith(tuple("=+-@")) else file
            values = (f"{value:.6g}" for value in (self.sigma, *astuple(score)))
            writer.writerow([safe, number, name, *values, FORMAT_VERSION])
        with atomic.replacing(path) as output:
            output.write(text.getvalue().encode(errors="backslashreplace"))

    def write_picture(self, path: Path, clean: Tensor, results: Mapping[str, Tensor]) -> None:
        """Show the latest page's results, above what each method took out of the noisy image."""
        limits, reach = scoring.value_range(clean), 3 * self.sigma
        scores = {name: score for *_, name, score in self.rows[-len(results) :]}
        above = [panel(f"{n}, {scores[n].psnr:.2f} dB", x, *limits) for n, x in results.items()]
        residuals = {"noise added": clean} | {f"removed by {n}": results[n] for n in self.removers}
        below = [
            panel(n, results["noisy"] - x.float(), -reach, reach) for n, x in residuals.items()
        ]
        write_sheet(path, [[panel("clean", clean, *limits), *above], [None, *below]])
