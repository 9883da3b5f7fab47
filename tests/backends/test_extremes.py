"""The CPU back ends on the whole range of floats. ``test_builds.py`` repeats this with bounds checks."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.backends import extremes
from tests.backends.extremes import CASES, EDGES, Corruption
from torch_hosvd import backends, ops
from torch_hosvd.ops.convolution import RELU, Epilogue
from torch_hosvd.stage import HardThreshold, Nearest, Stage
from torch_hosvd.tiling import Sums

KERNELS = backends.choose(torch.empty(0), "fused")
BACKENDS = pytest.mark.parametrize(
    "backend", [KERNELS, backends.TorchBackend()], ids=["kernel", "op"]
)
VALUES = st.lists(st.floats(width=32) | st.sampled_from(EDGES), max_size=3).map(tuple)


def on_any_floats(test):
    def seeded(corrupt):
        torch.manual_seed(corrupt.seed)
        return corrupt

    for case in CASES:
        test = example(corrupt=case)(test)
    shares = st.sampled_from([0.01, 0.1, 0.5, 1.0])
    corruptions = st.builds(Corruption, shares, VALUES, st.integers(0, 999)).map(seeded)
    return settings(max_examples=15)(given(corrupt=corruptions)(test))


@on_any_floats
@BACKENDS
def test_matches_lie_within_the_image(backend, corrupt):
    extremes.check_match(backend, corrupt, stride=2)


@on_any_floats
@BACKENDS
def test_matches_lie_within_their_windows(backend, corrupt):
    extremes.check_windows(backend, corrupt, groups=19)


@on_any_floats
@pytest.mark.parametrize("kind", ["hard", "wiener", "adaptive", "learned"])
@BACKENDS
def test_filter(backend, kind, corrupt):
    extremes.check_filter(backend, corrupt, kind, rows=9)


@on_any_floats
@pytest.mark.parametrize("kind", ["hard", "wiener", "learned"])
def test_backward_pass(kind, corrupt):
    rule, crop = extremes.filter_case(kind, corrupt, rows=9)
    gradients = (torch.randn_like(x) for x in (crop.noisy, crop.noisy[:, :1]))
    sums = Sums(*(torch.cat([corrupt(x[:1]), x[1:]]) for x in gradients))
    noisy, pilot, level, *_ = KERNELS.adjoint(rule).run(crop, sums, True)
    assert all(gradient[1].isfinite().all() for gradient in (noisy, pilot, level))


@on_any_floats
@pytest.mark.parametrize(
    "factor", [KERNELS.factor, ops.eigh_factor, ops.svd_factor], ids=["kernel", "eigh op", "svd op"]
)
def test_a_bad_matrix_spoils_no_other_in_its_batch(factor, corrupt):
    x, mask = torch.randn(20, 9, 12), torch.arange(9) <= torch.randint(9, (20, 1))
    x[::2] = corrupt(x[::2])
    vectors = factor(x * mask[..., None], mask)[1::2]
    torch.testing.assert_close(
        vectors.mT @ vectors, torch.eye(9).expand(10, 9, 9), atol=1e-5, rtol=0
    )


@on_any_floats
def test_a_refiners_kernels(corrupt):
    x = torch.randn(2, 3, 6, 10)
    x[0] = corrupt(x[0])
    features = KERNELS.differences(x, x.flip(3), x[..., ::2, ::2], x, x.exp(), torch.float32)
    change = KERNELS.convolve(
        features, torch.randn(16, 36, 3, 3), epilogue=Epilogue(activation=RELU)
    )
    assert KERNELS.corrected(x, change[:, :12], x.exp())[1].isfinite().all()


@on_any_floats
@pytest.mark.parametrize("stack_axis", ["T", "Z"])
@pytest.mark.parametrize("name", ["fused", "eigh"], ids=["kernel", "op"])
def test_a_stage_on_a_stack(name, stack_axis, corrupt):
    """Motion vectors and the weights of a volume's views are computed from the values."""
    x = corrupt(torch.randn(8 if stack_axis == "Z" else 3, 1, 8, 9))
    stage = Stage(4, 4, Nearest(5, 3, limit=4.0), HardThreshold())
    assert stage(x, backends.choose(x, name, stack_axis=stack_axis)).shape == x.shape


@pytest.mark.parametrize("shift", [-1, 1])
def test_a_position_outside_the_image_is_refused(shift):
    class Stray(Nearest):
        def __call__(self, *arguments):
            positions, mask = super().__call__(*arguments)
            return ops.Groups(positions + shift, mask)

    with pytest.raises(ValueError, match="patches lie at 0 to 36"):
        Stage(4, 4, Stray(2, 1), HardThreshold())(torch.randn(1, 1, 8, 8), KERNELS)
