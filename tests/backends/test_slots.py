"""A refiner's way in and out: the kernels give the bits of the torch code that defines them."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_hosvd.backends.cpu import slots as kernels
from torch_hosvd.ops import slots

SHAPES = st.tuples(st.integers(1, 3), st.integers(1, 7), st.integers(1, 5), st.integers(1, 21))
LEVELS = st.sampled_from(["none", "shared", "own"])
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])


def images(shape, levels, count):
    batch, channels, height, width = shape[0], shape[1], 2 * shape[2], 2 * shape[3]
    generator = torch.Generator().manual_seed(sum(shape))
    level = 0.1 + torch.rand(batch, channels, height, width, generator=generator)
    level = {"none": None, "shared": level[:, :1], "own": level}[levels]
    return level, 5 * torch.randn(count, batch, channels, height, width, generator=generator)


@DTYPES
@given(SHAPES, LEVELS, st.booleans())
def test_differences(dtype, shape, levels, guided):
    level, (noisy, estimate, local, pilot) = images(shape, levels, 4)
    inputs = noisy, estimate, local[..., ::2, ::2], pilot if guided else None, level, dtype
    assert torch.equal(kernels.differences(*inputs), slots.differences(*inputs))


@DTYPES
@given(SHAPES, LEVELS)
def test_corrected(dtype, shape, levels):
    level, (estimate,) = images(shape, levels, 1)
    _, (change,) = images((shape[0] * -(-shape[1] // 3), 12, *shape[2:]), "none", 1)
    change = (6 * change[..., ::2, ::2]).to(dtype)
    expected = slots.corrected(estimate, change, level)
    assert torch.equal(kernels.corrected(estimate, change, level), expected)
