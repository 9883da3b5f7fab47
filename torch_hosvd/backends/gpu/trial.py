"""The check on first use: do a device's kernels agree with plain torch there, and are they faster?"""

import functools
import logging
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.backends import SWITCH, Backend, choose
from torch_hosvd.backends.protocol import Crop, Filter, GroupShape, Twin
from torch_hosvd.backends.torch import TorchBackend
from torch_hosvd.ops.learned import UNITS, RuleWeights, learned_shrinkage
from torch_hosvd.tiling import Tile

log = logging.getLogger(__name__)
T = TypeVar("T")

# The sizes of the default method's second stage, so that it can reuse the kernels compiled here.
P, STRIDE, RADIUS, FEATURES, SHAPE = 7, 6, 19, 6, GroupShape(members=24, channels=3, guided=True)
SIDE = 192  # of the test image: about a thousand groups
#: The tolerated error: the fraction of matches that differ, or the relative mean absolute error.
LIMITS = {"matches": 0.02, "windows": 0.02, "filter": 0.02, "convolution": 0.02}


class Verdict(NamedTuple):
    """How far each part is from plain torch, and the seconds of one stage on both."""

    errors: dict[str, float]
    seconds: float
    plain_seconds: float

    @property
    def agrees(self) -> bool:
        """Whether all parts are within their limits, which NaN is not."""
        return all(error <= LIMITS[part] for part, error in self.errors.items())

    def __str__(self) -> str:
        errors = ", ".join(f"{part} {error:.1e}" for part, error in self.errors.items())
        return (
            f"they {'agree' if self.agrees else 'DISAGREE'} with plain torch ({errors}), and take "
            f"{1e3 * self.seconds:.1f} ms against its {1e3 * self.plain_seconds:.1f} ms"
        )


@functools.cache
def trusts_cuda(index: int) -> bool:
    """Whether ``"auto"`` takes the kernels on a GPU. If not, this warns, once in a process."""
    log.info("Compiling and checking the GPU kernels, which takes a few seconds.")
    try:
        reason: object = (verdict := of_cuda(index))
        if verdict.agrees and verdict.seconds < verdict.plain_seconds:
            return True
    except Exception as error:  # whatever is missing or broken, plain torch may still work
        reason = error
    warnings.warn(
        f"The GPU kernels are not used on cuda:{index}, so plain torch runs instead: {reason}\n"
        f"Please report what `torch-hosvd doctor` prints. {SWITCH}=0 skips this check.",
        stacklevel=2,
    )
    return False


@functools.cache
def of_cuda(index: int) -> Verdict:
    """The verdict on one GPU."""
    like = torch.empty(0, dtype=torch.float32, device=torch.device("cuda", index))
    return compare(choose(like, "cuda"), like.device)


@torch.no_grad()
def compare(backend: Backend, device: torch.device, side: int = SIDE) -> Verdict:
    """Run each part on a back end and in plain torch, for a synthetic image of that side."""
    generator, plain = torch.Generator().manual_seed(0), TorchBackend()

    def random(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    pilot = random(1, SHAPE.channels, side, side).cumsum(2).cumsum(3) / 4
    noisy, tile = pilot + random(*pilot.shape), Tile.of_patches(pilot, P, STRIDE, RADIUS)
    level = (0.2 * random(1, tile.groups, SHAPE.channels)).exp()
    conditioning = random(*level.shape, FEATURES)
    references = ops.indices(range(0, side - P - 4, 2), pilot)
    penalty = (0.1 * random(1, 5, 5)).exp()
    search = ops.WindowSearch(pilot[0], references, references.unsqueeze(1), P, penalty, 4)
    x, weight = random(1, 48, 32, 32), random(48, 48, 3, 3) / 20

    def stage(tested: Backend, settings: Filter, groups: ops.Groups) -> tuple[Tensor, Tensor]:
        matches = tested.match(pilot, tile, SHAPE.members, RADIUS, None)
        tested = tested if tested.supports(settings, SHAPE) else tested.fallback()
        change, total = tested.filter(settings)(Crop(noisy, pilot, groups, level, conditioning))
        return matches.positions, change / total

    def others(tested: Backend) -> tuple[Tensor, Tensor]:
        dtype, layout = tested.network_dtype(x), tested.memory_format
        image, filters = (y.to(dtype, memory_format=layout) for y in (x, weight))
        return tested.match_windows(search)[0], tested.convolve(image, filters)

    with ops.full_precision(pilot):
        given = _settings(random), plain.match(pilot, tile, SHAPE.members, RADIUS, None)
        (matches, change), seconds = _timed(lambda: stage(backend, *given), device)
        (true_matches, true_change), plain_seconds = _timed(lambda: stage(plain, *given), device)
        (windows, convolved), (true_windows, true_convolved) = others(backend), others(plain)
    errors = {
        "matches": (matches != true_matches).float().mean(),
        "windows": (windows != true_windows).float().mean(),
        "filter": (change - true_change).abs().mean() / true_change.abs().mean(),
        "convolution": (convolved - true_convolved).abs().mean() / true_convolved.abs().mean(),
    }
    return Verdict({part: float(error) for part, error in errors.items()}, seconds, plain_seconds)


def _settings(random: Callable[..., Tensor]) -> Filter:
    """A learned rule with random weights."""
    members, channels, _ = SHAPE
    shapes = (2, 4, 4, UNITS), (2, members, UNITS), (2, P * P, UNITS), (UNITS,), (2, UNITS, 2)
    weights = RuleWeights(
        *(0.2 * random(*n) for n in (*shapes, (2, 2), (2, FEATURES, P * P, UNITS)))
    )
    by_member, window = (0.2 * random(members)).exp(), (0.2 * random(P, P)).exp()

    def shrink(core: Tensor, pilot: Tensor, mask: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
        return learned_shrinkage(core, pilot, mask, weights, extra), by_member.expand(mask.shape)

    priors = [random(members, 0), random(channels, channels), random(P, P), random(P, P)]
    return Filter(shrink, Twin("learned", (weights, by_member)), window, priors, 0.0, None)


def _timed(call: Callable[[], T], device: torch.device) -> tuple[T, float]:
    """A call's result and its least time. The first of three runs compiles."""
    times = []
    for _ in range(3):
        start, result = time.perf_counter(), call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return result, min(times)
