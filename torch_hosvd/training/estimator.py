"""Training the noise estimator on simulated noise, and on real pairs."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_hosvd.noise.estimators.network.layers import EstimatorNetwork
from torch_hosvd.training import mixture
from torch_hosvd.training.estimator_loss import Example, example, loss
from torch_hosvd.training.loop import ParameterGroup, ReplayBuffer, Update, fit
from torch_hosvd.training.mixture import Pair

SIZE = 160
BATCH = {1: 8, 3: 2}  # scenes in an update, by their channels
REAL = 0.25  # the share that come from real pairs, if there are any
POOL = 1000  # the latest scenes of each, which updates draw from
RATE, TRAINED_RATE = 3e-3, 0.3  # and the share of it for layers that are trained already
AVERAGED = 25  # the running mean of the weights spans the last 1 / AVERAGED of the updates


def train(
    photos: Sequence[Tensor],
    pairs: Sequence[Pair],
    examples: int,
    updates: int,
    seed: int = 0,
    report: Callable[[int, EstimatorNetwork], None] = lambda done, network: None,
    start: EstimatorNetwork | None = None,
) -> EstimatorNetwork:
    """Train a new network, or go on from ``start``, on that many scenes.

    The result is a running mean of the weights, which ``report`` is given too, after each update.
    """
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        network = (copy.deepcopy(start) or EstimatorNetwork()).with_spectrum()
    averaged = AveragedModel(
        network, multi_avg_fn=get_ema_multi_avg_fn(1 - min(1, AVERAGED / updates))
    )

    def schedule() -> Iterator[Update[Example]]:
        buffers, made = {channels: ReplayBuffer[Example](maxlen=POOL) for channels in BATCH}, 0
        for count in range(updates):
            while made < max(len(BATCH), examples * min(1, (count + 50) / updates)):
                channels, made = 3 if made % 4 == 1 else 1, made + 1
                shots = mixture.sometimes_real(pairs, photos, SIZE, channels, REAL, rng)
                buffers[channels].append(
                    example(shots or mixture.simulate(photos, SIZE, channels, rng, 2), start)
                )
            yield Update(
                [buffers[c].batch(size, rng) for c, size in BATCH.items()], 1 - count / updates
            )

    def after_update(done: int) -> None:
        averaged.update_parameters(network)
        report(done, mean)

    mean = cast(EstimatorNetwork, averaged.module).requires_grad_(False)
    # Layers that are trained already move more slowly than new ones. Trained filter banks stay as they
    # are, as their gradient takes a sixth of the time.
    trained = dict(start.named_children()) if start else {}
    new = [layer for name, layer in network.named_children() if name not in trained]
    old = [layer for layer in network.children() if layer not in (*new, network.banks)]
    groups = {
        name: ParameterGroup(layers, RATE * share, max_norm=1.0)
        for name, layers, share in (("old", old, TRAINED_RATE if start else 1), ("new", new, 1))
        if layers
    }
    fit(groups, schedule(), lambda batch: loss(network, batch), after_update)
    return mean
