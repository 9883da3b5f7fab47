"""Every stored form of LearnedHOSVD carries its plan, and rebuilds the network that it describes."""

import io
import json
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn

from tests.helpers import OTHER_PLAN, STEP, add_noise, photo
from torch_hosvd import LearnedHOSVD, weights
from torch_hosvd.learned import files
from torch_hosvd.learned.network import Network


class Shrinker(Network):
    """An architecture with nothing in common with the shipped one."""

    def __init__(self, steps):
        super().__init__()
        self.gains = nn.Parameter(torch.zeros(steps))

    @classmethod
    def from_plan(cls, plan):
        return cls(len(plan["steps"]))

    @property
    def plan(self):
        return {"architecture": "shrinker", "steps": [{}] * len(self.gains)}

    def forward(self, noisy, backend, level=None):
        return noisy * self.gains.sum()

    def pack(self):
        return self.state_dict()

    def unpack(self, tensors):
        self.load_state_dict(tensors)


@pytest.fixture(params=["other shapes", "other architecture"])
def other(request, tmp_path, monkeypatch):
    monkeypatch.setitem(files.ARCHITECTURES, "shrinker", Shrinker.from_plan)
    network = files.build(OTHER_PLAN if "shapes" in request.param else Shrinker(3).plan, "balanced")
    for parameter in network.parameters():
        nn.init.normal_(parameter, std=0.1)
    files.save_network(tmp_path / "w", network, {})
    return LearnedHOSVD(weights=tmp_path / "w")


def through_state_dict(denoiser, x):
    fresh = nn.Sequential(LearnedHOSVD())
    data = safetensors.torch.save(nn.Sequential(denoiser).state_dict())
    fresh.load_state_dict(safetensors.torch.load(data))
    return fresh


def through_export(denoiser, x):
    file = io.BytesIO()
    torch.export.save(torch.export.export(denoiser, (x,)), file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def through_pickle(denoiser, x):
    return pickle.loads(pickle.dumps(denoiser))


@pytest.mark.parametrize("through", [through_state_dict, through_export, through_pickle])
def test_another_network_survives(other, through):
    x = add_noise(photo(3, 24))
    assert not torch.allclose(other(x), LearnedHOSVD()(x), atol=1e-3)
    assert torch.equal(through(other, x)(x), other(x))


def test_a_replaced_network_keeps_dtype_mode_and_trainability(other):
    fresh = LearnedHOSVD().double().requires_grad_().eval()
    with pytest.warns(UserWarning, match="make the optimiser again"):
        fresh.load_state_dict(other.state_dict())
    assert {(p.dtype, p.requires_grad) for p in fresh.parameters()} == {(torch.float64, True)}
    assert not fresh.steps.training


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_weights_of_the_same_plan_go_into_the_same_parameters(preset):
    denoiser = LearnedHOSVD()
    before = list(denoiser.parameters())
    denoiser.load_state_dict(LearnedHOSVD(preset).state_dict(), strict=preset == "balanced")
    assert all(a is b for a, b in zip(before, denoiser.parameters(), strict=True))


def test_another_plan_of_the_same_shapes_goes_on_training_with_the_same_optimiser():
    plan = LearnedHOSVD("fast").steps.plan
    plan["steps"][0]["radius"] = 3
    stored = LearnedHOSVD("fast")
    weights, stored = (
        stored.steps.state_dict(),
        stored._from_recipe(json.dumps(plan), preset="fast"),
    )
    stored.steps.load_state_dict(weights)
    denoiser, x = LearnedHOSVD("fast").requires_grad_(), add_noise(photo(1, 24))
    optimiser = torch.optim.SGD(denoiser.parameters(), 1)
    denoiser.load_state_dict(stored.state_dict())
    before = denoiser(x, 0.1)
    torch.testing.assert_close(before, stored(x, 0.1), rtol=0, atol=1e-2)
    assert denoiser.steps.plan == plan
    before.square().mean().backward()
    optimiser.step()
    assert not torch.equal(denoiser(x, 0.1), before)


def test_a_state_dict_of_too_few_other_steps_is_explained(other):
    with pytest.raises(ValueError, match="fast, balanced only, and not for best"):
        LearnedHOSVD("best").load_state_dict(other.state_dict(), strict=False)


@pytest.mark.parametrize(
    ("info", "message"),
    [
        ({"plan": {"architecture": "next", "steps": [{}]}}, r"architecture 'next'.*Upgrade"),
        ({"plan": OTHER_PLAN}, "is damaged"),
        ({"plan": OTHER_PLAN | {"steps": [STEP | {"colour": 1}]}}, "is damaged"),
        ({}, "is damaged"),
    ],
)
def test_a_file_with_a_bad_plan_is_explained(info, message, tmp_path):
    weights.save(tmp_path / "w", files.KIND, 2, LearnedHOSVD("fast").steps.pack(), info)
    with pytest.raises(ValueError, match=message):
        LearnedHOSVD("fast", weights=tmp_path / "w")
