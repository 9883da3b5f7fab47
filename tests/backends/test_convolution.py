"""The convolution kernels against the torch op that defines them."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_hosvd.backends.cpu import convolution as kernels
from torch_hosvd.ops import convolution
from torch_hosvd.ops.convolution import ABS, LINEAR, PLAIN, RELU, Epilogue

SIZES = st.tuples(st.integers(1, 3), st.integers(1, 26), st.integers(1, 26))
INPUTS, OUTPUTS = st.sampled_from([1, 5, 8, 12, 17, 48]), st.sampled_from([4, 12, 16, 48, 64])


def layer(sizes, inputs, outputs, side):
    stride = 2 if side == 2 else 1
    x = torch.randn(sizes[0], inputs, sizes[1] * stride, sizes[2] * stride)
    weight = torch.randn(outputs, inputs, side, side) / (side * inputs**0.5)
    return x, weight, stride, torch.randn(outputs)


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-5 * float(expected.abs().max() + 1))


@pytest.mark.parametrize("side", [1, 2, 3])
@given(
    SIZES, INPUTS, OUTPUTS, st.sampled_from([LINEAR, RELU, ABS]), st.tuples(*[st.booleans()] * 4)
)
def test_every_size_and_epilogue(side, sizes, inputs, outputs, activation, has):
    x, weight, stride, bias = layer(sizes, inputs, outputs, side)
    shape = convolution.convolve(x, weight, stride, bias, Epilogue(has[0])).shape
    skip, gate = (
        torch.randn(shape).to(memory_format=torch.channels_last) if own else None
        for own in has[1:3]
    )
    bias, epilogue = bias if has[3] else None, Epilogue(has[0], skip, activation, gate)
    assert kernels.supports(x, weight, stride)
    expected = convolution.convolve(x, weight, stride, bias, epilogue)
    close(kernels.convolve(x, weight, bias, epilogue), expected)


def test_a_spread_deals_the_features_out_row_by_row():
    x = torch.arange(8.0).view(1, 8, 1, 1)
    assert Epilogue(pixel_shuffle=True).apply(x).tolist() == [[[[0, 2], [4, 6]], [[1, 3], [5, 7]]]]


@given(st.tuples(st.integers(1, 3), st.integers(1, 50), st.integers(1, 50)), INPUTS, OUTPUTS)
def test_first_and_second_derivatives(sizes, inputs, outputs):
    x, weight, _, bias = layer(sizes, inputs, outputs, 3)
    leaves = [y.requires_grad_() for y in (x, weight, bias)]

    def derivatives(result):
        loss = result.sin().sum()
        first = torch.autograd.grad(loss, leaves, retain_graph=True)
        (slope,) = torch.autograd.grad(loss, x, create_graph=True)
        return *first, *torch.autograd.grad(slope.square().sum(), leaves)

    expected = derivatives(convolution.convolve(x, weight, 1, bias, PLAIN))
    for found, true in zip(
        derivatives(kernels.Differentiable.apply(*leaves)), expected, strict=True
    ):
        assert (found - true).norm() < 1e-3 * (true.norm() + 0.01)


def test_an_image_hears_nothing_of_its_neighbours_in_the_batch():
    x, weight, _, bias = layer((3, 14, 12), 5, 16, 3)
    x[0], x[2] = torch.nan, torch.inf
    assert torch.equal(
        kernels.convolve(x, weight, bias)[1:2], kernels.convolve(x[1:2], weight, bias)
    )


def test_threads_give_the_same_bits():
    x, weight, _, bias = layer((2, 90, 110), 48, 48, 3)
    torch.set_num_threads(3)
    shared = kernels.convolve(x, weight, bias)
    torch.set_num_threads(1)
    assert torch.equal(kernels.convolve(x, weight, bias), shared)
