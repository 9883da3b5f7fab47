import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

from tests.helpers import photo
from torch_hosvd import ops, weights
from torch_hosvd.gmm import PatchGMM
from torch_hosvd.gmm.low_rank import LowRank


def mixture(size=4):
    shape = torch.randn(3, size, size)
    scale = torch.linalg.cholesky(shape @ shape.mT + 0.1 * torch.eye(size))
    return PatchGMM(torch.tensor([0.2, 0.3, 0.5]), torch.randn(3, size), scale)


@given(st.floats(0, 3), st.integers(1, 6))
def test_it_equals_torchs_gaussians_widened_by_the_noise(sigma, size):
    prior, x = mixture(size).double(), torch.randn(2, 5, size).double()
    wide = prior.covariances + sigma**2 * torch.eye(size).double()
    joint = MultivariateNormal(prior.means, wide).log_prob(x.unsqueeze(2)) + prior.weights.log()
    torch.testing.assert_close(prior.log_likelihood(x, sigma), joint.logsumexp(2))
    torch.testing.assert_close(prior.posterior(x, sigma), joint.softmax(2))
    assert torch.equal(prior.assign(x, sigma), joint.argmax(2))


def test_a_file_keeps_it_and_a_damaged_or_newer_one_is_refused(tmp_path):
    prior, path = mixture(), tmp_path / "prior"
    prior.save(path)
    torch.testing.assert_close(PatchGMM.load(path).state_dict(), prior.state_dict(), rtol=0, atol=0)
    path.write_bytes(path.read_bytes()[:-3] + b"bad")
    with pytest.raises(ValueError, match="damaged"):
        PatchGMM.load(path)
    weights.save(path, "patch-gmm", 3, prior.state_dict())
    with pytest.raises(ValueError, match="Upgrade"):
        PatchGMM.load(path)


@given(st.floats(0, 3), st.integers(1, 6), st.integers(1, 7))
def test_the_low_rank_scores_are_those_of_its_covariances(sigma, size, rank):
    prior, x = mixture(size), torch.randn(9, size)
    small = LowRank.of(prior, rank)
    full = PatchGMM(small.weights, small.means, torch.linalg.cholesky(small.covariances()))
    found, expected = (y.log_softmax(1) for y in (small.scores(x, sigma), full(x, sigma)))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_low_rank_file_keeps_the_leading_directions_and_the_total_variance(scale, tmp_path):
    prior = mixture(30)
    prior.scale_tril *= scale
    prior.save(tmp_path / "whole")
    prior.save(tmp_path / "small", rank=5)
    assert (tmp_path / "small").stat().st_size < (tmp_path / "whole").stat().st_size / 4
    assert weights.load(tmp_path / "whole", "patch-gmm", 1).version == 1
    before, after = (
        torch.linalg.eigvalsh(x.covariances) for x in (prior, PatchGMM.load(tmp_path / "small"))
    )
    torch.testing.assert_close(after[:, -5:], before[:, -5:], rtol=2e-3, atol=0)
    torch.testing.assert_close(after.sum(1), before.sum(1), rtol=2e-3, atol=0)


def test_wrong_sizes_are_named():
    with pytest.raises(ValueError, match=r"49 values.*\(5, 64\)"):
        PatchGMM.shipped(7).assign(torch.zeros(5, 64))
    with pytest.raises(ValueError, match="--patch-size 8"):
        PatchGMM.shipped(8)
    with pytest.raises(ValueError, match=r"\(K, D, D\)"):
        PatchGMM(torch.ones(2), torch.zeros(2, 3), torch.eye(3))


@pytest.mark.parametrize("p", [7, 9])
def test_a_shipped_prior_beats_a_photos_own_gaussian(p):
    x = ops.patch_view(photo(size=128), p, 3).reshape(-1, p * p).double()
    x = x - x.mean(1, keepdim=True)
    own = MultivariateNormal(x.mean(0), x.T.cov() + 1e-6 * torch.eye(p * p))
    assert PatchGMM.shipped(p).log_likelihood(x).mean() > own.log_prob(x).mean() + 10
