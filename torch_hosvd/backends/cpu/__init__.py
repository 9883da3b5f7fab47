"""Compiled CPU twins of the ops, and the fused stage. Importing this loads numba.

Each SIMD lane holds one group, so every kernel is the scalar algorithm run on vectors.
"""

from torch_hosvd.backends.cpu.eigen import eigh_factor
from torch_hosvd.backends.cpu.fused import filter_groups
from torch_hosvd.backends.cpu.matching import MAX_RADIUS, match
from torch_hosvd.backends.cpu.rules import Rule
from torch_hosvd.backends.cpu.simd import LANES

__all__ = ["LANES", "MAX_RADIUS", "Rule", "eigh_factor", "filter_groups", "match"]
