"""The twins of the shrinkage rules.

A core is laid out as ``(C, p·p, K)`` vectors. Each rule overwrites it with its *change*, the shrunk
core less the core, and writes a weight for each of the ``K`` members.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_hosvd.backends.cpu.compiler import device_function
from torch_hosvd.backends.cpu.learned import Cores, Work, learned, pack, weights_at
from torch_hosvd.backends.cpu.simd import LANES, Vector, absolute, load, splat, store, where
from torch_hosvd.backends.protocol import KERNEL_RULES, Twin

HARD, WIENER, ADAPTIVE, LEARNED = range(len(KERNEL_RULES))


class Rule(NamedTuple):
    """Which compiled rule to run, and its packed parameters."""

    kind: int
    parameters: np.ndarray
    needs_order: bool  # whether it depends on a coefficient's index, so that factors must be sorted

    @classmethod
    def of(cls, twin: Twin) -> "Rule":
        """Pack a rule's parameters for :func:`shrink`."""
        kind = KERNEL_RULES.index(twin.name)
        if kind == LEARNED:
            return cls(kind, pack(*twin.parameters).detach().numpy(), True)
        return cls(kind, np.array(twin.parameters, np.float32), False)


@device_function
def shrink(rule: Rule, cores: Cores, weights: np.ndarray, for_learned: Work) -> None:
    """Overwrite ``cores.noisy`` with its change under the rule, and fill ``weights``."""
    kind, parameters, core, pilot = rule.kind, rule.parameters, cores.noisy, cores.pilot
    (channels, area, size), work = cores.shape, for_learned.overall
    member_weights(rule, area, size, weights)
    if kind == HARD:
        threshold = hard_limit(parameters[0], channels * area, cores.counts, work)
        for i in range(channels * area * size):
            store(core, i, where(absolute(load(core, i)) < threshold, 0 - load(core, i), 0))
    elif kind == WIENER:
        for i in range(channels * area * size):
            store(core, i, load(core, i) / (-1 - load(pilot, i) * load(pilot, i)))
    elif kind == ADAPTIVE:
        _adaptive_threshold(parameters, cores, weights, work)
    else:
        learned(parameters, cores, for_learned)


@device_function
def member_weights(rule: Rule, area: int, size: int, weights: np.ndarray) -> None:
    """The members' weights, under any rule but the adaptive one, whose weights depend on the core."""
    w = rule.parameters
    for k in range(size):
        store(weights, k, splat(w[weights_at(w, area) + k] if rule.kind == LEARNED else 1))


@device_function
def hard_limit(scale: float, coefficients: int, counts: np.ndarray, work: np.ndarray) -> Vector:
    """Each lane's hard threshold, for that many coefficients in each member."""
    for lane in range(LANES):
        work[lane] = scale * math.sqrt(2 * math.log(counts[lane] * coefficients))
    return load(work, 0)


@device_function
def _adaptive_threshold(
    parameters: np.ndarray, cores: Cores, weights: np.ndarray, work: np.ndarray
) -> None:
    strength, soft, core, shape = parameters[0], parameters[1], cores.noisy, cores.shape
    for lane in range(LANES):
        work[lane] = strength * math.sqrt(cores.counts[lane])
    threshold, retained = load(work, 0), splat(1)
    for i in range(shape[0] * shape[1] * shape[2]):
        c = load(core, i)
        kept = c * c > threshold
        retained += where(kept, 1, 0)
        store(core, i, 0 - where(kept, threshold * soft / c, c))
    for k in range(shape[2]):
        store(weights, k, 1 / retained)
