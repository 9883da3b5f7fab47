import numpy as np
from scipy.ndimage import gaussian_filter, shift

from torch_hosvd import samples


def photograph(name):
    return np.float32(samples.load(name).permute(1, 2, 0)[30:286, 130:386].squeeze() * 255)


GREY, COLOUR = photograph("camera"), photograph("astronaut")


def noisy(clean, sigma, seed=0):
    return np.float32(clean + np.random.default_rng(seed).normal(0, sigma, clean.shape))


def gain(result, before, clean, where=...):
    """In dB."""
    old, new = (np.mean((np.float64(x) - clean)[where] ** 2) for x in (before, result))
    return 10 * np.log10(old / new)


def pan(scene, frames, size, down=0.6, across=1.3):
    """A window that moves over a scene."""
    rest = (0,) * (scene.ndim - 2)
    moved = (shift(scene[:200], (-down * t, -across * t, *rest), order=3) for t in range(frames))
    return np.stack([frame[30 : 30 + size, 20 : 20 + size] for frame in moved])


def volume(*shape):
    """Folded bodies with soft edges."""
    field = gaussian_filter(np.random.default_rng(1).normal(size=shape), 2.5)
    return np.float32(120 + 70 * np.tanh(2 * field / field.std()))
