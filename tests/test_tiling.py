import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.ops import tiling, windows
from torch_hosvd.papers.filters import gather_large

sides = st.integers(1, 20)
references_per_block = st.integers(4, 900)


@given(sides, sides, st.integers(1, 5), st.data(), references_per_block)
def test_every_pixel_gets_the_mean_of_its_patches_changes(height, width, size, data, most):
    x, guide = torch.randn(2, 3, 2, height, width)
    result = tiling.filter_patches(
        lambda block, _, crop: block.references(crop),
        x,
        guide,
        size=size,
        stride=data.draw(st.integers(1, size)),
        halo=data.draw(st.integers(0, 3)),
        floats=tiling.CPU_FLOATS // most,
    )
    torch.testing.assert_close(result, x + guide)


@given(st.integers(3, 20), st.integers(3, 20), references_per_block)
def test_a_tiled_filter_and_its_gradient_equal_the_whole_ones(height, width, most):
    x, kernel = torch.randn(3, 2, height, width, requires_grad=True), torch.randn(4, 2, 5, 5)
    floats = tiling.CPU_FLOATS // most
    tiled = tiling.filter_pixels(lambda crop: F.conv2d(crop, kernel), x, halo=2, floats=floats)
    whole = F.conv2d(F.pad(x, [2] * 4, mode="reflect"), kernel)
    torch.testing.assert_close(tiled, whole, atol=1e-4, rtol=0)
    gradients = (torch.autograd.grad(y.sum(), x) for y in (tiled, whole))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


@pytest.mark.parametrize("most", [1, 10, 1000, 5000])
def test_blocks_keep_to_the_budget_and_take_each_reference_once(most):
    taken = torch.zeros(3, 24, 44)
    for block in tiling.blocks(torch.empty(3, 1, 50, 90), 4, 2, 3, tiling.CPU_FLOATS // most):
        assert taken[block.index].numel() <= most
        taken[block.index] += 1
    assert (taken == 1).all()


def test_gathering_whole_patches_equals_gathering_pixels():
    x = torch.randn(2, 3, 12, 15)
    groups = ops.match(x, [0, 8], [0, 5, 11], 4, 6, 3)
    assert torch.equal(gather_large(x, groups, 4), ops.gather(x, groups.positions, 4))


def test_patch_distances_follow_their_definition():
    x, precision = torch.randn(1, 2, 9, 10), torch.rand(1, 1, 9, 10)
    taps = torch.tensor([1.0, 2.0, 3.0])
    here, there = (..., slice(3, 6), slice(2, 5)), (..., slice(1, 4), slice(3, 6))  # 2 up, 1 right
    terms = (x[here] - x[there]).square() * (precision[here] + precision[there]) * taps.outer(taps)
    distances = windows.patch_distances(x, 2, taps.tolist(), precision)
    torch.testing.assert_close(distances[0, 0, 3, 1, 0], terms.sum())
