"""What the stages and the refiners are each worth."""

from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import peers
from benchmarks.protocol import add_noise, load_folder, mean_psnr, median_seconds, table, threads
from torch_hosvd import LearnedHOSVD
from torch_hosvd.learned.config import STEPS
from torch_hosvd.learned.refiner import FeatureMaps
from torch_hosvd.learned.steps import Steps
from torch_hosvd.training.examples import Source
from torch_hosvd.training.photos import LEAST_SIDE, read_photos
from torch_hosvd.training.rounds import Trainer

TITLE = "What each part is worth"
ROUNDS, UPDATES = 3, 200
WIDER = 1.5  # refiners alone get more features, to take about the time of the whole


def network(stages: bool, refiners: bool, pretrained: Steps | None = None) -> Steps:
    """The steps of ``balanced``, with the parts that are left out passing their input on."""
    factor = 1 if stages else WIDER
    plans = [
        plan._replace(
            stacks=False,
            refiner=[*(round(factor * n) for n in plan.refiner[:3]), *plan.refiner[3:]],
        )
        for plan in STEPS[:2]
    ]
    steps = pretrained or Steps.from_plan({"steps": [plan.stored() for plan in plans]})
    generator = torch.Generator().manual_seed(0)
    for step in steps:
        if pretrained is None:
            step.rule.reset_parameters(generator)
            step.refiner.reset_parameters(generator)
        if not stages:
            step.stage = lambda noisy, backend, pilot, *_: noisy if pilot is None else pilot
        if not refiners:
            step.refiner.forward = lambda noisy, estimate, *_: (estimate, FeatureMaps(noisy, noisy))
    return steps


def trained(source: Source, stages: bool, refiners: bool) -> Steps:
    """Each variant sees the same examples, and each of its parts gets the same updates."""
    trainer = Trainer(network(stages, refiners))
    for index in range(ROUNDS):
        rng = np.random.default_rng(index)
        batches = source.batches(UPDATES // 4, "white", trainer.steps, rng)
        rates = (min(1, 1.5 * (1 - n / ROUNDS)) for n in (index, index + 1))
        trainer.train(batches, len(batches) * stages, UPDATES * refiners, *rates, rng)
    return trainer.steps


def run(data: Path) -> str:
    source = Source(read_photos(data / "free", LEAST_SIDE), ())
    networks = {
        "the shipped weights": LearnedHOSVD().steps,
        "the same, with the refiners skipped": network(True, False, LearnedHOSVD().steps),
        "short run, both": trained(source, True, True),
        "short run, stages alone": trained(source, True, False),
        f"short run, refiners alone, {WIDER}× as wide": trained(source, False, True),
    }
    methods = []
    for name, steps in networks.items():
        denoiser = LearnedHOSVD()
        denoiser.steps = steps
        methods.append(peers.ours(name, denoiser))
    images = load_folder(data / "set12")
    barbara = add_noise(images[8], 25, 8)
    with threads(1):
        seconds = median_seconds({m.name: partial(m.run, barbara, 25) for m in methods})
    rows = (
        [
            m.name,
            mean_psnr(m, images, 25),
            f"{seconds[m.name] / seconds['the shipped weights']:.2f}×",
        ]
        for m in methods
    )
    return (
        f"`balanced`, given σ = 25. A short run trains the architecture for "
        f"{ROUNDS * UPDATES} updates from scratch, on white "
        "noise. Networks without stages gain the most from longer training, so the gap would narrow."
        f"\n\n{table(['', 'Set12, dB', 'time on one thread'], rows)}"
    )
