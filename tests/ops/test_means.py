import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from torch_hosvd import ops


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 12))
def test_block_means_are_those_of_avg_pool2d(height, width, side):
    x = torch.randn(2, 3, height, width, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(ops.block_means(x, side), F.avg_pool2d(x, side, ceil_mode=True))
