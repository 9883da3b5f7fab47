"""Stateless torch functions. They run on any device and define what the kernels must compute."""

from torch_hosvd.ops.colour import dct_basis, opponent_basis, principal_basis, rotate_channels
from torch_hosvd.ops.decomposition import (
    Solver,
    eigh_factor,
    group_factors,
    hosvd,
    invert,
    mode_product,
    project,
    svd_factor,
    unfold,
    unit_gram,
)
from torch_hosvd.ops.derivatives import depending_on, parameters_of
from torch_hosvd.ops.devices import (
    eigh,
    for_solver,
    full_precision,
    precise,
    product,
    send,
    widest_dtype,
)
from torch_hosvd.ops.interpolation import ramp, upsampled
from torch_hosvd.ops.jacobi import jacobi_factor
from torch_hosvd.ops.matching import Groups, WindowSearch, match, match_windows
from torch_hosvd.ops.means import block_means, box, halved
from torch_hosvd.ops.patches import (
    at_least,
    coverage,
    gather,
    indices,
    mirror,
    patch_view,
    reference_grid,
    resized,
    scatter_add,
    sheet,
    unfolded,
)
from torch_hosvd.ops.shrinkage import hard_threshold, wiener
