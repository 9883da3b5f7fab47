"""Estimates of noise, the estimators that make them, their stored form, and simulated noise."""

from torch_hosvd.noise.estimators.patch_pca import estimate_sigma
from torch_hosvd.noise.model import NoiseModel

__all__ = ["NoiseModel", "estimate_sigma"]
