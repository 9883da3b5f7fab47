"""Fitting a mixture by EM."""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hosvd import weights as files
from torch_hosvd.gmm import steps
from torch_hosvd.gmm.mixture import PatchGMM
from torch_hosvd.gmm.patches import Patches
from torch_hosvd.ops.checks import check_choice, check_integer

M_STEPS = ("sgd", "cross-entropy", "closed-form")
CHECKPOINT, CHECKPOINT_VERSION = "patch-gmm-checkpoint", 1
RATE = 1.0  # of SGD at first; it falls to zero along a cosine
SAMPLE = 16384  # the most patches that are held out, and that the first mixture is made from


class Status(NamedTuple):
    """How far training has come.

    Attributes:
        step: The number of M-steps taken.
        steps: The number there will be.
        log_likelihood: The mean over the held-out patches, in nats.
    """

    step: int
    steps: int
    log_likelihood: float


def fit(
    data: Tensor | Sequence[Tensor],
    components: int = 32,
    *,
    patch_size: int = 7,
    patches: int = 2_000_000,
    m_step: str = "sgd",
    epochs: int | None = None,
    batch_size: int = 4096,
    seed: int = 0,
    device: str | torch.device = "cpu",
    checkpoint: str | os.PathLike[str] | None = None,
    interval: int = 50,
    report: Callable[[Status], None] | None = None,
) -> PatchGMM:
    """Fit a :class:`PatchGMM` by expectation maximisation.

    A twentieth of the patches, and at most 16,384, are held out to report on. In a
    ``torch.distributed`` group every process must call this alike; they then share each batch.

    Args:
        data: A list of clean images, ``(H, W)`` or ``(C, H, W)``, as ``uint8`` or floats in [0, 1].
            Or one ``(N, D)`` tensor of vectors, taken as they are. Variances get a floor of 1e-6.
        components: The number of Gaussians. Time grows in proportion, here and in denoising.
        patch_size: The side of the patches that are cut from images.
        patches: How many to train on, if the images hold that many.
        m_step: ``"sgd"`` back-propagates each batch's expected negative log-likelihood.
            ``"cross-entropy"`` back-propagates the loss of Guo et al., which sharpens the classes
            but does not fit the data. ``"closed-form"`` is classical EM, with one step per epoch.
        epochs: Passes over the patches. By default, 30 for closed-form EM, and otherwise as many
            as make 200 steps.
        batch_size: The patches in one step of SGD.
        seed: Settles the patches, their order and the start.
        device: Where to compute. It must have float64.
        checkpoint: A file that keeps the progress. If it exists, training resumes from it and ends
            exactly as an unbroken run would.
        interval: The batches between checkpoints and reports; closed-form EM has them every epoch.
        report: Called after each checkpoint.

    Returns:
        The mixture, in float32 on ``device``.

    Example:
        >>> points = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
        >>> points[:400] += 10
        >>> fit(points, components=2, epochs=20).weights.sort().values.round(decimals=1)
        tensor([0.2000, 0.8000])
    """
    check_choice("m_step", m_step, M_STEPS)
    sizes = {"components": components, "patches": patches, "batch_size": batch_size}
    for name, value in (sizes | {"interval": interval}).items():
        check_integer(name, value)
    check_integer("patch_size", patch_size, least=2)
    check_integer("epochs", 1 if epochs is None else epochs)
    check_integer("seed", seed, least=0)

    source = _source(data, patch_size, patches + min(SAMPLE, patches // 19), seed)
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(len(source), generator=generator)
    spare = min(SAMPLE, len(source) // 20)
    held_out, order = source[order[:spare]].to(device), order[spare:]
    needed = max(20, components * (held_out.shape[1] + 1))
    if len(order) < needed:
        raise ValueError(
            f"Too few patches: {components} components of {held_out.shape[1]} values need at least "
            f"{needed}, but there are {len(order)}. Give more data, or fewer components."
        )
    sample = source[order[: max(SAMPLE, needed)]].cpu()
    closed = m_step == "closed-form"
    batches = order.tensor_split(1 if closed else math.ceil(len(order) / batch_size))
    total = len(batches) * (epochs or (30 if closed else math.ceil(200 / len(batches))))
    recipe: dict[str, Any] = sizes | {
        "patches": len(order),
        "m_step": m_step,
        "steps": total,
        "seed": seed,
    }
    recipe["data"] = hashlib.sha256(sample.numpy().tobytes()).hexdigest()

    if checkpoint is not None and Path(checkpoint).exists():
        mixture, done = _resume(checkpoint, recipe)
    else:
        mixture, done = steps.initial(sample, components, generator), 0
    mixture = mixture.to(device)
    rank, ranks = steps.rank_and_count()
    for step in range(done + 1, total + 1):
        share = batches[(step - 1) % len(batches)][rank::ranks]
        chunks = (source[part].to(device) for part in share.split(batch_size))
        rate = RATE * (1 + math.cos(math.pi * (step - 1) / total)) / 2
        if closed:
            mixture = steps.closed_form(steps.expectation(mixture, chunks))
        elif m_step == "sgd":
            mixture = steps.likelihood_step(mixture, steps.expectation(mixture, chunks), rate)
        else:
            mixture = steps.cross_entropy_step(mixture, next(chunks), rate)
        if step <= 0.7 * total:  # later, the halves would have no time to settle
            mixture = steps.revive(mixture)
        if closed or step % interval == 0 or step == total:
            if checkpoint is not None and rank == 0:
                info = {"recipe": recipe, "step": step}
                files.save(checkpoint, CHECKPOINT, CHECKPOINT_VERSION, mixture.state_dict(), info)
            if report is not None:
                report(Status(step, total, float(mixture.log_likelihood(held_out).mean())))
    return mixture.float()


def _source(
    data: Tensor | Sequence[Tensor], patch_size: int, count: int, seed: int
) -> Tensor | Patches:
    if not isinstance(data, Tensor):
        return Patches(data, patch_size, count, seed)
    if data.ndim != 2 or not data.is_floating_point():
        raise ValueError(
            f"data is {data.dtype} {tuple(data.shape)}, but a tensor must hold floating (N, D) "
            "vectors. Pass images as a list."
        )
    if not data.isfinite().all():
        raise ValueError("data holds NaN or infinite values. Leave those rows out.")
    return data.detach().to(torch.promote_types(data.dtype, torch.float32))


def _resume(path: str | os.PathLike[str], recipe: dict[str, Any]) -> tuple[PatchGMM, int]:
    tensors, info, _ = files.load(path, CHECKPOINT, CHECKPOINT_VERSION)
    changed = [name for name, value in recipe.items() if info["recipe"].get(name) != value]
    if changed:
        raise ValueError(
            f"The checkpoint {path} is of a run that differs in {', '.join(changed)}. "
            "Repeat that run's settings, or delete the checkpoint to start again."
        )
    return PatchGMM(**{name: t.clone() for name, t in tensors.items()}), info["step"]
