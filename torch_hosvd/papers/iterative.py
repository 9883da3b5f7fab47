"""Iterative HOSVD with GMM grouping."""

import functools
import math
import os
import sys
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.core.denoiser import StagedDenoiser
from torch_hosvd.gmm import PatchGMM
from torch_hosvd.gmm.classes import classify, label_map
from torch_hosvd.gmm.filtering import refiltered
from torch_hosvd.gmm.grouping import ClassFirst, SameClass
from torch_hosvd.gmm.low_rank import QUICK
from torch_hosvd.ops.checks import check_choice, check_integer
from torch_hosvd.stage import Grouping, Nearest, Stage
from torch_hosvd.stage.adaptive import AdaptiveThreshold

CONTRAST = 50.0  # the standard deviation of a typical photograph, on the 0-255 scale
RADIUS = 24  # of the search for matches
EXTRA_CANDIDATES = 32  # beyond a group's size, among which the classes choose
PRIOR_SHARE = 0.35  # of the priors' own estimate in the result's brightness
# The hard threshold's constant is from the authors' program, and the soft one's from the paper.
STRENGTH = {"hard": 2.9 * math.sqrt(2), "soft": 2 * math.sqrt(2)}


class Schedule(NamedTuple):
    """The settings for one band of sigma."""

    patch_sizes: tuple[int, ...]  # one for each round
    prior_size: int
    group_size: int
    stride: int
    feedback: float  # η: how much of what was removed is put back
    gamma: float  # γ: a round's sigma, as a share of the remaining noise
    first_scale: float = 1.0  # scales the first round's threshold
    classify_in: tuple[int, ...] = (0, 2)  # the rounds that classify the patches anew


_PAPER = (
    Schedule((7,) * 8, 7, 25, 6, 0.16, 0.28, classify_in=tuple(range(8))),
    Schedule((7,) * 8, 7, 25, 6, 0.10, 0.30, classify_in=tuple(range(8))),
    Schedule((9,) * 8, 9, 35, 6, 0.10, 0.35, classify_in=tuple(range(8))),
)
# For sigma below 20, below 40, and above, on the 0-255 scale.
SCHEDULES = {
    ("paper", "hard"): _PAPER,
    ("paper", "soft"): _PAPER,
    ("tuned", "hard"): (
        Schedule((7, 7, 6, 6, 5, 5), 7, 40, 4, 0.19, 0.234, 0.41),
        Schedule((9, 8, 7, 7, 6, 6, 5), 7, 40, 4, 0.19, 0.26, 0.44),
        Schedule((10, 9, 9, 8, 8, 7, 6), 9, 40, 4, 0.19, 0.275, 0.44),
    ),
    ("tuned", "soft"): (
        Schedule((7, 7, 6, 6, 5, 5), 7, 40, 4, 0.15, 0.155, 0.14),
        Schedule((9, 8, 7, 7, 6, 6, 5), 7, 40, 4, 0.15, 0.19, 0.2),
        Schedule((10, 9, 9, 8, 8, 7, 6), 9, 40, 4, 0.15, 0.21, 0.2),
    ),
}


class IterativeHOSVD(StagedDenoiser):
    """Threshold the HOSVD of groups of patches in rounds, each of which gets back some of the residual.

    The method of Guo et al. (2022), in which a Gaussian mixture over patches helps to group them.
    Settings follow each image's sigma relative to its contrast. Colour is filtered in 4D
    group tensors and grouped by brightness. :class:`LearnedHOSVD` is both faster and cleaner.

    Args:
        grouping: ``"nearest"`` takes the patches that are most alike. ``"gmm"`` favours, among
            those, the ones in the reference's class, and with the tuned settings blends in the
            prior's own estimate. ``"gkglm"`` is the paper's: the members of the class that are
            nearest in position, however alike.
        threshold: ``"soft"`` shrinks the coefficients that it keeps, as the paper does. ``"hard"``
            leaves them whole, as the authors' program does; its rounds magnify rounding errors.
        settings: ``"tuned"``, or ``"paper"`` for the published ones.
        patch_size: One side for the patches of all rounds, in place of the settings' own. Priors
            are shipped for 7 and 9.
        prior: A file from ``torch-hosvd train-gmm``, in place of the shipped priors.
        backend: ``"svd"``, ``"eigh"``, ``"fused"``, ``"cuda"``, ``"opencl"``, ``"portable"``,
            or ``"auto"`` for the fastest that applies.
        basis_gradient: Also differentiate through the factors.

    References:
        - Guo, Chen, Shen and Wang, EURASIP Journal on Advances in Signal Processing 2022:19

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool(IterativeHOSVD()(noisy, sigma=0.1).std() < 0.02)
        True
    """

    # As pickles of release 0.1.0 have it: no blend with the prior's estimate, and classes at full rank.
    _blends, _rank = False, sys.maxsize

    def __init__(
        self,
        grouping: str = "gmm",
        *,
        threshold: str = "soft",
        settings: str = "tuned",
        patch_size: int | None = None,
        prior: str | os.PathLike[str] | None = None,
        backend: str = "auto",
        basis_gradient: bool = False,
    ) -> None:
        super().__init__(backend, basis_gradient)
        check_choice("grouping", grouping, ("gmm", "gkglm", "nearest"))
        check_choice("threshold", threshold, STRENGTH)
        check_choice("settings", settings, ("tuned", "paper"))
        if patch_size is not None:
            check_integer("patch_size", patch_size, least=2)
        if prior is not None and grouping == "nearest":
            raise ValueError('grouping="nearest" uses no prior. Drop prior, or choose "gmm".')
        self.grouping = grouping
        self.threshold = threshold
        self.settings = settings
        self.patch_size = patch_size
        self.prior = None if prior is None else os.fspath(prior)
        self._blends, self._rank = settings == "tuned" and grouping == "gmm", QUICK
        # In a list, not submodules: half() would ruin them, and they are no state to train.
        self._priors = [self._read_prior(schedule) for schedule in SCHEDULES[settings, threshold]]

    def _read_prior(self, schedule: Schedule) -> PatchGMM | None:
        if self.grouping == "nearest":
            return None
        if self.prior is None:
            return _shipped(self.patch_size or schedule.prior_size)
        prior = PatchGMM.load(self.prior)
        if self.patch_size not in (None, prior.patch_size):
            raise ValueError(
                f"The prior {self.prior} is for patches of side {prior.patch_size}, but "
                f"patch_size={self.patch_size}. Leave patch_size out, or train a prior with "
                f"--patch-size {self.patch_size}."
            )
        return prior

    @property
    def _is_portable(self) -> bool:
        return False  # it chooses its settings by each image's values

    def _channel_basis(self, noisy: Tensor) -> Tensor:
        return ops.opponent_basis(noisy)

    def _stages(self, noisy: Tensor, backend: backends.Backend, level: Tensor | None) -> Tensor:
        levels = [None] * len(noisy) if level is None else level.split(1)
        pairs = zip(noisy.split(1), levels, strict=True)
        return torch.cat([self._rounds(*pair, backend) for pair in pairs])

    def _rounds(self, noisy: Tensor, level: Tensor | None, backend: backends.Backend) -> Tensor:
        """Denoise one image, ``(1, C, H, W)``."""
        sigma = _sigma_of_255(noisy[0, 0].detach())
        band = (sigma >= 20) + (sigma >= 40)
        schedule, prior = SCHEDULES[self.settings, self.threshold][band], self._priors[band]
        sizes = [self.patch_size or p for p in schedule.patch_sizes]
        if prior is not None and min(noisy.shape[2:]) < max(*sizes, prior.patch_size):
            prior = None  # the image holds no whole patch to classify
        estimate, labels, tuned = noisy, None, self.settings == "tuned"
        for n, p in enumerate(sizes):
            current = estimate.lerp(noisy, schedule.feedback)
            remaining = noisy.new_ones(())
            if n > 0:
                remaining = schedule.gamma * _remaining_noise(noisy - current, level)
            if prior is not None and n in schedule.classify_in:
                unit = sigma / 255
                labels = classify(
                    current[0, 0] * unit, prior, float(remaining.detach()) * unit, self._rank
                )
            rule = AdaptiveThreshold(
                STRENGTH[self.threshold] * (1.0 if n else schedule.first_scale),
                soft=self.threshold == "soft",
                smooth=(schedule.group_size, p) if tuned else None,
            )
            classes = None if labels is None else label_map(labels, noisy.shape[2:], p)
            stride = min(schedule.stride, p - 1)
            stage = Stage(p, stride, self._grouping(schedule.group_size, classes), rule)
            if tuned:  # a moving grid, and centred group tensors
                stage = replace(stage, shift=3 * n % stride, pedestal=0.0)
            estimate = stage(current / remaining, backend, level=level) * remaining
        if prior is None or not self._blends:
            return estimate
        is_custom = self.prior is not None or self.patch_size is not None
        priors = [prior] if is_custom else map(_shipped, (9, 7))
        planes = noisy.narrow(1, 0, 1), estimate.narrow(1, 0, 1)
        prior_estimates = [
            refiltered(*planes, level, mixture, sigma / 255, shift)
            for shift, mixture in enumerate(priors)
            if min(noisy.shape[2:]) >= mixture.patch_size
        ]
        brightness = planes[1].lerp(torch.stack(prior_estimates).mean(0), PRIOR_SHARE)
        return torch.cat([brightness, estimate[:, 1:]], 1)

    def _grouping(self, size: int, classes: Tensor | None) -> Grouping:
        if classes is None:
            return Nearest(size, RADIUS, channels=1)
        if self.grouping == "gkglm":
            return SameClass(classes, size, 2 * RADIUS)
        candidates = Nearest(size + EXTRA_CANDIDATES, RADIUS, channels=1)
        return ClassFirst(classes, size, candidates, EXTRA_CANDIDATES)


@functools.cache
def _shipped(patch_size: int) -> PatchGMM:
    return PatchGMM.shipped(patch_size)


def _sigma_of_255(plane: Tensor) -> float:
    """What unit noise would measure on the 0-255 scale, were the image of typical contrast."""
    variance = float(plane.var(correction=0)) - 1
    return CONTRAST / math.sqrt(max(variance, 0.25))


def _remaining_noise(removed: Tensor, level: Tensor | None) -> Tensor:
    """The noise that remains, as a share of what there was, judging by what has been removed."""
    wide = ops.widest_dtype(removed)  # hides the order of the sum
    total = 1.0 if level is None else level.square().mean(dtype=wide).clamp_min(1e-6)
    share = 1 - removed.square().mean(dtype=wide) / total
    return share.abs().clamp_min(1e-4).sqrt().to(removed.dtype)
