import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorly.decomposition import tucker

from torch_hosvd import hosvd, ops

shapes = st.lists(st.integers(1, 6), min_size=1, max_size=4)


@given(batch=st.lists(st.integers(1, 3), max_size=2), sizes=shapes)
def test_hosvd_is_orthonormal_all_orthogonal_and_exact(batch, sizes):
    x = torch.randn(*batch, *sizes, dtype=torch.float64)
    modes = range(len(batch), x.ndim)
    core, factors = hosvd(x, modes)
    rebuilt = core
    for mode, factor in zip(modes, factors, strict=True):
        identity = torch.eye(x.shape[mode], dtype=x.dtype).expand(*batch, -1, -1)
        torch.testing.assert_close(factor.mT @ factor, identity)
        slices = ops.unfold(core, mode, len(batch))
        gram = slices @ slices.mT
        energies = gram.diagonal(dim1=-2, dim2=-1)
        torch.testing.assert_close(gram, torch.diag_embed(energies))
        assert (energies.diff() <= 1e-10).all()
        rebuilt = ops.mode_product(rebuilt, factor, mode)
    torch.testing.assert_close(rebuilt, x)


def test_hosvd_agrees_with_tensorly():
    x = torch.randn(3, 5, 6, 7, dtype=torch.float64)
    core, factors = hosvd(x, (1, 2, 3))
    for i in range(3):
        their_core, their_factors = tucker(x[i].numpy(), rank=[5, 6, 7], n_iter_max=0)
        np.testing.assert_allclose(core[i].abs(), np.abs(their_core), atol=1e-9)
        for ours, theirs in zip(factors, their_factors, strict=True):
            np.testing.assert_allclose(ours[i].abs(), np.abs(theirs), atol=1e-9)


def test_modes_may_lie_anywhere_and_in_any_order(device):
    x = torch.randn(4, 2, 5, 3, device=device, dtype=torch.float64)
    core, (last, first) = hosvd(x, (-2, 0))
    assert (first.shape, last.shape) == ((2, 3, 4, 4), (2, 3, 5, 5))
    torch.testing.assert_close(torch.einsum("abcd,bdia,bdjc->ibjd", core, first, last), x)


@pytest.mark.parametrize("modes", [(), (0, 0), (0, -2), (2,), (0, 5)])
def test_bad_modes_are_named(modes):
    with pytest.raises(ValueError, match="modes="):
        hosvd(torch.zeros(3, 4), modes)


def test_hosvd_gradient_is_right_and_stays_finite_when_flat():
    x = torch.randn(2, 3, 4, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: hosvd(x, (1, 2, 3))[0].square(), x)
    flat = torch.ones(2, 4, 4, requires_grad=True)
    hosvd(flat, (1, 2))[0].abs().sum().backward()
    assert flat.grad.isfinite().all()


@pytest.mark.parametrize("solver", [ops.svd_factor, ops.eigh_factor])
@given(real=st.integers(1, 7), padding=st.integers(1, 5))
def test_padding_changes_no_core(solver, real, padding):
    stack = torch.randn(3, real, 2, 4, 4, dtype=torch.float64)
    padded = torch.cat([stack, stack.new_zeros(3, padding, 2, 4, 4)], dim=1)
    mask = (torch.arange(real + padding) < real).expand(3, -1)
    bare = ops.project(stack, ops.group_factors(stack, mask[:, :real], solver))
    core = ops.project(padded, ops.group_factors(padded, mask, solver))
    torch.testing.assert_close(core[:, :real].abs(), bare.abs())
    assert core[:, real:].abs().max() < 1e-9


@pytest.mark.parametrize("solver", [ops.svd_factor, ops.eigh_factor])
def test_padding_does_not_mix_with_a_flat_stacks_empty_directions(solver):
    mask = (torch.arange(8) < 5).expand(1, -1)
    factor = ops.group_factors(torch.ones(1, 8, 1, 4, 4) * mask.view(1, 8, 1, 1, 1), mask, solver)[
        0
    ]
    assert factor[0, :5, 5:].abs().max() < 1e-3
