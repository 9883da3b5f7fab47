import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from torch_hosvd import ops, tiling
from torch_hosvd.ops import windows
from torch_hosvd.papers import filters
from torch_hosvd.tiling import Tile

sides = st.integers(1, 20)
references_per_tile = st.integers(4, 900)


def floats_for(most):
    """What a reference must need for a single-patch method's tile to hold ``most``."""
    return tiling.CPU_BUDGET // (24 * most)


@given(
    st.integers(1, 5),
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(1, 300),
    st.sampled_from([1, 8]),
    st.booleans(),
)
def test_tiles_share_out_every_reference_once(batch, height, width, most, multiple, stretch):
    whole = Tile(range(batch), range(height), range(width), (height, width), 1, 3)
    seen = torch.zeros(batch, 1, height, width)
    for tile in whole.split(most, multiple, stretch=stretch):
        assert tile.groups <= most
        tile.interior(tile.crop(seen)).add_(1)
    assert (seen == 1).all()


@given(sides, sides, st.integers(1, 5), st.data(), references_per_tile)
def test_every_pixel_gets_the_mean_of_its_patches_changes(height, width, size, data, most):
    x, guide = torch.randn(2, 3, 2, height, width)
    result = filters.filter_patches(
        lambda tile, _, crop: filters.references(tile, crop),
        x,
        guide,
        size=size,
        stride=data.draw(st.integers(1, size)),
        halo=data.draw(st.integers(0, 3)),
        floats=floats_for(most),
    )
    torch.testing.assert_close(result, x + guide)


@given(st.integers(3, 20), st.integers(3, 20), references_per_tile)
def test_a_tiled_filter_and_its_gradient_equal_the_whole_ones(height, width, most):
    x, kernel = torch.randn(3, 2, height, width, requires_grad=True), torch.randn(4, 2, 5, 5)
    floats = floats_for(most)
    tiled = filters.filter_pixels(lambda crop: F.conv2d(crop, kernel), x, halo=2, floats=floats)
    whole = F.conv2d(F.pad(x, [2] * 4, mode="reflect"), kernel)
    torch.testing.assert_close(tiled, whole, atol=1e-4, rtol=0)
    gradients = (torch.autograd.grad(y.sum(), x) for y in (tiled, whole))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


@pytest.mark.parametrize("most", [1, 10, 1000, 5000])
def test_small_tiles_keep_to_the_budget(most):
    x = torch.empty(3, 1, 50, 90)
    sizes = [t.groups for t in filters.small_tiles(Tile.of_patches(x, 4, 2), floats_for(most), x)]
    assert max(sizes) <= most
    assert sum(sizes) == 3 * 24 * 44


def test_gathering_whole_patches_equals_gathering_pixels():
    x = torch.randn(2, 3, 12, 15)
    groups = ops.match(x, [0, 8], [0, 5, 11], 4, 6, 3)
    assert torch.equal(filters.gather_large(x, groups, 4), ops.gather(x, groups.positions, 4))


def test_patch_distances_follow_their_definition():
    x, precision = torch.randn(1, 2, 9, 10), torch.rand(1, 1, 9, 10)
    taps = torch.tensor([1.0, 2.0, 3.0])
    here, there = (..., slice(3, 6), slice(2, 5)), (..., slice(1, 4), slice(3, 6))  # 2 up, 1 right
    terms = (x[here] - x[there]).square() * (precision[here] + precision[there]) * taps.outer(taps)
    distances = windows.patch_distances(x, 2, taps.tolist(), precision)
    torch.testing.assert_close(distances[0, 0, 3, 1, 0], terms.sum())
