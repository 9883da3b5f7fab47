import pytest
import torch
from sklearn.mixture import GaussianMixture

from tests.helpers import photo
from torch_hosvd import gmm, ops, samples
from torch_hosvd.gmm import steps
from torch_hosvd.gmm.patches import Patches

TRUTH = gmm.PatchGMM(
    torch.tensor([0.2, 0.3, 0.5]),
    torch.tensor([[-4.0, 0.0], [0.0, 3.0], [4.0, 0.0]]),
    torch.tensor([[[1.0, 0], [0.8, 0.3]], [[0.5, 0], [0, 1.5]], [[1.2, 0], [-1.0, 0.7]]]),
)


def draw(count):
    k = torch.multinomial(TRUTH.weights, count, replacement=True)
    return TRUTH.means[k] + (TRUTH.scale_tril[k] @ torch.randn(count, 2, 1)).squeeze(2)


@pytest.mark.parametrize("m_step", ["sgd", "closed-form"])
def test_it_recovers_a_known_mixture(m_step, device):
    found = gmm.fit(draw(100000), 3, m_step=m_step, device=device).cpu()
    order = found.means[:, 0].argsort()
    torch.testing.assert_close(found.weights[order], TRUTH.weights, atol=0.01, rtol=0)
    torch.testing.assert_close(found.means[order], TRUTH.means, atol=0.06, rtol=0)
    torch.testing.assert_close(found.covariances[order], TRUTH.covariances, atol=0.1, rtol=0)


@pytest.mark.filterwarnings("ignore:Best performing")
def test_closed_form_em_agrees_with_scikit_learn():
    x = draw(500).double()
    ours = steps.initial(x, 3, torch.Generator().manual_seed(0))
    theirs = GaussianMixture(
        3,
        max_iter=5,
        tol=0,
        weights_init=ours.weights.numpy(),
        means_init=ours.means.numpy(),
        precisions_init=ours.covariances.inverse().numpy(),
    ).fit(x.numpy())
    for _ in range(5):
        ours = steps.closed_form(steps.expectation(ours, x.split(200)))
    for name in ("weights", "means", "covariances"):
        expected = torch.from_numpy(getattr(theirs, f"{name}_"))
        torch.testing.assert_close(getattr(ours, name), expected, atol=1e-4, rtol=0)


def test_on_patches_sgd_gains_as_much_as_closed_form_em():
    images = [samples.load(name) for name in ("camera", "astronaut", "chelsea")]
    x = Patches(images, 4, 50000, 0)[torch.arange(50000)]
    one, em, sgd = (
        gmm.fit(x[:40000], k, m_step=m_step, batch_size=2048).log_likelihood(x[40000:]).mean()
        for k, m_step in [(1, "closed-form"), (6, "closed-form"), (6, "sgd")]
    )
    assert sgd - one > 0.99 * (em - one) > 5


def test_the_cross_entropy_step_sharpens_the_posterior():
    x = draw(2000) / 3
    mixture = TRUTH
    for _ in range(10):
        mixture = steps.cross_entropy_step(
            gmm.PatchGMM(*(t.double() for t in mixture.buffers())), x, 0.5
        )
    assert mixture.posterior(x).amax(1).mean() > TRUTH.posterior(x).amax(1).mean() + 0.02


def test_a_dead_component_takes_half_of_the_heaviest():
    revived = steps.revive(gmm.PatchGMM(torch.tensor([0, 0.2, 0.8]), TRUTH.means, TRUTH.scale_tril))
    torch.testing.assert_close(revived.weights, torch.tensor([0.4, 0.2, 0.4]))
    torch.testing.assert_close(revived.means[[0, 2]].mean(0), TRUTH.means[2])
    assert (revived.means[0] - revived.means[2]).norm() > 1


@pytest.mark.parametrize("m_step", ["sgd", "cross-entropy", "closed-form"])
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, m_step):
    x, path, seen = draw(1000), tmp_path / "checkpoint", []
    settings = {"m_step": m_step, "epochs": 3, "batch_size": 200, "interval": 5}

    def interrupt(status):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gmm.fit(x, 3, checkpoint=path, report=interrupt, **settings)
    with pytest.raises(ValueError, match="differs in data"):
        gmm.fit(x + 1, 3, checkpoint=path, **settings)
    resumed = gmm.fit(x, 3, checkpoint=path, report=seen.append, **settings)
    assert len(seen) == 2
    unbroken = gmm.fit(x, 3, **settings)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_the_stream_holds_every_patch_of_images_of_any_shape_once():
    images = [torch.rand(1, 5, 9), torch.rand(1, 2, 2), torch.rand(1, 7, 4)]
    stream = Patches(images, 3, 1000, 0)
    expected = torch.cat([ops.patch_view(x[None], 3).reshape(-1, 9) for x in images[::2]])
    found, expected = stream[torch.arange(len(stream))], expected - expected.mean(1, keepdim=True)
    torch.testing.assert_close(found[found[:, 0].argsort()], expected[expected[:, 0].argsort()])


def test_flat_images_give_a_finite_mixture():
    prior = gmm.fit([torch.ones(20, 20)], 3, patch_size=2, epochs=20)
    assert prior.log_likelihood(torch.zeros(1, 4)).isfinite().all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "no image"),
        ([photo(size=20)[0]], "Too few patches"),
        (photo(), "as a list"),
        (torch.full((99, 2), torch.nan), "NaN"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        gmm.fit(data)
