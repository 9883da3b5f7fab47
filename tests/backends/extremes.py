"""What every back end must do on any floats: stay within its buffers, end, and give valid indices.

Each check takes a back end and a ``Corruption``. Their sizes are those of ``gpu/twins.py``, so that
Oclgrind compiles no more kernels for them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from torch_hosvd import ops
from torch_hosvd.backends.protocol import Crop, Filter
from torch_hosvd.stage import HardThreshold, Wiener
from torch_hosvd.stage.adaptive import AdaptiveThreshold
from torch_hosvd.stage.learned import LearnedRule
from torch_hosvd.tiling import Tile


class Corruption(NamedTuple):
    """Replaces a share of a tensor's values by ``values``, or without those by random bits."""

    share: float
    values: tuple[float, ...] = ()
    seed: int = 0

    def __call__(self, x):
        if self.values:
            bad = torch.tensor(self.values)[torch.randint(len(self.values), x.shape)]
        else:
            bad = torch.randint(-(2**31), 2**31, x.shape, dtype=torch.int32).view(torch.float32)
        return torch.where(torch.rand(x.shape) < self.share, bad, x)


#: NaN of either sign, and values whose squares, sums of squares or reciprocals overflow.
EDGES = math.nan, -math.nan, math.inf, -math.inf, 3e38, -3e38, 1e20, 1e19, 1e15, 1e-40, 0.0
CASES = Corruption(0.05, EDGES), Corruption(0.3, (-math.nan, 1e15)), Corruption(1.0)


def check_match(backend, corrupt, stride=100):
    p, size, radius, (height, width) = 3, 9, 6, (12, 15)
    guide = corrupt(torch.randn(1, 2, height, width))
    tile = Tile.of_patches(guide, p, stride, radius)
    references = torch.cartesian_prod(torch.tensor(tile.rows), torch.tensor(tile.columns))
    for limit in (None, corrupt(torch.full((1, tile.groups), 40.0))):
        (positions,), (mask,) = backend.match(guide, tile, size, radius, limit)
        places = torch.stack([positions // width, positions % width], 2)
        assert ((places >= 0) & (places <= torch.tensor([height - p, width - p]))).all()
        assert (places - references[:, None]).abs().max() <= radius
        assert torch.equal(places[:, 0], references)
        assert mask[:, 0].all()
        assert (mask[:, :-1] >= mask[:, 1:]).all()
        assert [len(members.unique()) for members in positions] == mask.sum(1).tolist()
        finite = ops.gather(guide, positions[None], p).isfinite().flatten(2).all(2)
        assert finite[
            ops.gather(guide, positions[None, :, :1], p).abs().flatten(1).amax(1) < 9
        ].all()


def check_windows(backend, corrupt, groups=2):
    p, side, count, width = 3, 5, 7, 42
    guide, penalty = corrupt(torch.randn(2, 7, width)), 1 + torch.rand(6, side, side)
    references, corners = torch.randint(width - p, (groups,)), torch.arange(0, width, 7)
    search = ops.WindowSearch(guide, references, corners.repeat(groups, 1), p, penalty, count)
    positions, distances = backend.match_windows(search)
    assert ((positions >= 0) & (positions // width < side) & (positions % 7 < side)).all()
    assert all(len(members.unique()) == count for members in positions)
    patches = ops.gather(guide[None], torch.cat([references[:, None], positions], 1)[None], p)
    true = (patches[:, 1:] - patches[:, :1]).double().square().sum((2, 3, 4))
    near = distances < 1e29
    assert (true[near] < 1.01e29).all()
    assert (near[:, :-1] >= near[:, 1:]).all()


def filter_case(kind, corrupt, rows):
    """Settings and a crop of two images with ragged groups. Only the first image is corrupted."""
    rule, channels, p, size, guided = {
        "hard": (HardThreshold(0.5), 1, 4, 6, False),
        "wiener": (Wiener(), 5, 2, 7, True),
        "adaptive": (AdaptiveThreshold(2.0, True, (5, 3)), 2, 3, 5, False),
        "learned": (LearnedRule(3, 5, True, (3.0, 1.0), 2).requires_grad_(False), 3, 3, 5, True),
    }[kind]
    for parameter in rule.parameters() if kind == "learned" else ():
        parameter.normal_(0, 0.2)
    noisy = torch.randn(2, channels, p + rows, p + 4)
    tile = replace(Tile.of_patches(noisy, p, 4, 4), grid_rows=range(1, rows + 1))
    positions, mask = ops.match(noisy, tile.rows, tile.columns, p, size, 4)
    mask = mask & (torch.arange(size) <= torch.randint(size, (*mask.shape[:2], 1)))
    mask[0, 0] = True
    level = 0.5 + torch.rand(*mask.shape[:2], channels)
    conditioning = torch.randn(*level.shape, 2) if kind == "learned" else None
    noisy, pilot, level, conditioning = (
        x if x is None else torch.cat([corrupt(x[:1]), x[1:]])
        for x in (noisy, noisy + 1 if guided else None, level, conditioning)
    )
    groups = ops.Groups(torch.where(mask, positions, positions[..., :1]), mask)
    settings = Filter(
        rule.shrink, rule.twin(), rule.window(p, noisy), rule.priors(noisy), 2.0, None
    )
    return settings, Crop(noisy, pilot, groups, level, conditioning)


def check_filter(backend, corrupt, kind, rows=1):
    """The weights stay valid, and nothing of a corrupted image reaches the next one."""
    settings, crop = filter_case(kind, corrupt, rows)
    change, weight = backend.filter(settings)(crop)
    assert (weight.isfinite() & (weight >= 0)).all()
    assert change[1].isfinite().all()
    assert 0 < (change[1] / weight[1].clamp_min(1e-9)).abs().max() < 100
