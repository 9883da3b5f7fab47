"""What the methods that filter one reference patch at a time have in common."""

import torch
from torch import Tensor

from torch_hosvd.ops.decomposition import MAX_MEAN, Solver, unfold
from torch_hosvd.ops.matching import Groups
from torch_hosvd.ops.patches import patch_view
from torch_hosvd.ops.shrinkage import hard_threshold


def excess_mean(patches: Tensor) -> Tensor:
    """What to take off ``(..., p, p)`` patches for float32 to resolve the detail beside their mean.

    The papers decompose patches with their mean. As in the stage, ``MAX_MEAN`` noise levels stay.
    """
    mean = patches.mean((-2, -1), keepdim=True)
    return mean - mean.clamp(-MAX_MEAN, MAX_MEAN)


def gather_large(x: Tensor, groups: Groups, patch_size: int) -> Tensor:
    """``ops.gather`` by whole patches: faster where groups hold far more of them than ``x`` does."""
    patches = patch_view(x, patch_size)  # (B, rows, columns, C, p, p)
    batch, rows, columns = patches.shape[:3]
    index = groups.positions - groups.positions // x.shape[3] * (patch_size - 1)
    index = index + (torch.arange(batch, device=x.device) * (rows * columns)).view(-1, 1, 1)
    chosen = patches.reshape(batch * rows * columns, -1).index_select(0, index.flatten())
    return chosen.view(-1, index.shape[-1], *patches.shape[3:])


def thresholding_change(patches: Tensor, guide: Tensor, threshold: float, solver: Solver) -> Tensor:
    """What a hard threshold adds to ``(G, C, p, p)`` patches, in the row and column factors of a guide.

    The guide is ``(G, ..., p, p)``, and carries no gradient.
    """
    rows, columns = (solver(unfold(guide.detach(), mode), None).unsqueeze(1) for mode in (-2, -1))
    core = rows.mT @ patches @ columns
    return rows @ (hard_threshold(core, threshold) - core) @ columns.mT
