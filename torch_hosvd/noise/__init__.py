"""Models of noise, and their estimation from one image."""

from torch_hosvd.noise.sigma import estimate_sigma

__all__ = ["estimate_sigma"]
