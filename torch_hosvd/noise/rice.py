"""The Rice distribution, of the magnitude of a signal under complex noise. All is in units of sigma.

Sigma is the deviation of the real part, and of the imaginary one.
"""

import math

import torch
from torch import Tensor

FLOOR = math.sqrt(math.pi / 2)  # the mean without a signal
STRONG = 30.0  # beyond this mean, the variance is within 0.001 of 1


def variance(mean: Tensor) -> Tensor:
    """The variance of magnitudes that have this mean: from 0.43 at the floor, or below it, to 1.

    The signal's square is ``mean² + variance − 2``.
    """
    mean = mean.clamp(FLOOR, STRONG)
    power = mean.square() - FLOOR**2
    for _ in range(
        3
    ):  # Newton's method, which rises to the root as the mean is concave in the power
        i0, i1 = torch.special.i0e(power / 4), torch.special.i1e(power / 4)
        error = FLOOR * (i0 + power / 2 * (i0 + i1)) - mean
        power = power - error / (FLOOR / 4 * (i0 + i1))
    return 2 + power - mean.square()


def signal_share(mean: Tensor) -> Tensor:
    """The square of the signal that gives this mean, as a share of the mean's square."""
    return (1 - (2 - variance(mean)) * mean.clamp_min(FLOOR).pow(-2)).relu()
