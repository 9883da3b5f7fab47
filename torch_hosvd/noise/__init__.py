"""Models of noise, their estimation from one image, and their synthesis."""

from torch_hosvd.noise.model import NoiseModel
from torch_hosvd.noise.sigma import estimate_sigma

__all__ = ["NoiseModel", "estimate_sigma"]
