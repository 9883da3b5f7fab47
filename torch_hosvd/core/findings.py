"""What is known of a batch's noise, whether it was given or measured, and what to tell the user."""

from typing import NamedTuple

from torch import Tensor

from torch_hosvd.core.convert import Batch
from torch_hosvd.noise import NoiseModel, description, guard, parameters
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.noise.measure import is_measurable, measure, measure_stack, white_sigma
from torch_hosvd.ops.checks import check_values

#: A batch's noise: the sigma of white noise, as a number or a tensor; or a map of any noise.
Noise = float | Tensor | NoiseMap


class NoiseSummary(NamedTuple):
    """The noise that one image was found, or said, to have, and what its user should be warned of."""

    sigma: float
    kind: str = "white"
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.kind} noise, sigma {self.sigma:.3g}"


class Described(NamedTuple):
    """A batch's noise, each image's summary, and the gauge's doubt if it was asked."""

    noise: Noise
    summaries: list[NoiseSummary]
    doubt: Tensor | None = None


def describe(
    batch: Batch, sample: Tensor | None, model: NoiseModel | None, mapped: bool
) -> Described:
    """The noise that the user gave, or else the one measured in each image: if ``mapped``, as a map."""
    x, sigma = batch
    if sigma is not None or x.numel() == 0:
        return white(0.0 if sigma is None else sigma, len(x))
    check_values(x)
    if model is None:
        if sample is not None:
            check_values(sample)
        if not is_measurable(x):
            sigma = white_sigma(x) if sample is None else white_sigma(sample, stacked=True)
            return white(sigma.expand(len(x)).view(-1, 1, 1, 1), len(x))
        found = measure(x) if sample is None else measure_stack(sample)
        summaries = list(map(NoiseSummary, found.sigma().tolist(), description.kinds(found)))
        noise = found.map if mapped else found.white_sigma().view(-1, 1, 1, 1)
        return Described(noise, summaries * (len(x) // len(summaries)), found.doubt.expand(len(x)))
    if x.shape[1] == 1 and model.channels > 1 and x.amin() == x.amax():
        return white(0.0, len(x))  # a colour model serves a blank frame, whose channels were merged
    if model.channels != x.shape[1]:
        raise ValueError(
            f"noise describes {model.channels} channels, but the image has {x.shape[1]}. "
            "Measure it on an image of the same kind."
        )
    summaries = [NoiseSummary(model.sigma, model.kind)] * len(x)
    if not mapped or model._is_plain():
        return Described(model.sigma, summaries)
    stated = parameters.map_of(model, x)
    return Described(stated, warned(summaries, guard.mismatch(x, stated)))


def white(sigma: float | Tensor, images: int, kind: str = "white") -> Described:
    """Noise of a known sigma."""
    values = sigma.mean((1, 2, 3)).tolist() if isinstance(sigma, Tensor) else [sigma] * images
    return Described(sigma, [NoiseSummary(value, kind) for value in values])


def warned(found: list[NoiseSummary], words: list[list[str]]) -> list[NoiseSummary]:
    """Add each image's words to its warnings."""
    return [s._replace(warnings=(*s.warnings, *own)) for s, own in zip(found, words, strict=True)]


def first_warnings(found: list[NoiseSummary], name: str, first: int) -> list[str]:
    """The warnings of the first frame that has any, so that a long stack does not flood the terminal."""
    places = [index for index, noise in enumerate(found) if noise.warnings]
    if not places:
        return []
    more = f" and {len(places) - 1} more" * (len(places) > 1)
    where = f"{name} {places[0] + first}{more}: " * (len(found) > 1)
    return [where + warning for warning in found[places[0]].warnings]
