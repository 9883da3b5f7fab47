"""The compiled backward pass against autograd on the torch path.

That path takes its factors from the kernels here: the gradient holds them fixed, and so two ways of
finding them would only add their own difference.
"""

import copy

import pytest
import torch

from torch_hosvd.backends import cpu
from torch_hosvd.stage import HardThreshold, Nearest, Stage, Wiener
from torch_hosvd.stage.learned import LearnedRule


def random_rule(p, size, guided):
    rule = LearnedRule(p, size, guided, prior=(3.0, 1.0), context=2)
    for parameter in rule.parameters():
        parameter.data.normal_(0, 0.2)
    return rule


def gradients(stage, backend, tensors, probe, order=1):
    """Those of the noisy images, the pilot, the level and the rule's parameters."""
    stage = copy.deepcopy(stage)
    noisy, pilot, level, context = (t if t is None else t.clone() for t in tensors)
    leaves = [t.requires_grad_() for t in (noisy, pilot, level) if t is not None]
    leaves += stage.rule.parameters() if isinstance(stage.rule, LearnedRule) else []
    leaves = [t for t in leaves if t.requires_grad]
    loss = (stage(noisy, backend(needs_gradient=True), pilot, level, context) * probe).sum()
    if order == 2:
        loss = torch.autograd.grad(loss, noisy, create_graph=True)[0].square().sum()
    return torch.autograd.grad(loss, leaves, materialize_grads=True)


def case(channels, p, size, kind, levels):
    guided = kind in ("wiener", "guided learned")
    rule = {"hard": HardThreshold(0.5), "wiener": Wiener()}.get(kind) or random_rule(
        p, size, guided
    )
    noisy = 1.5 * torch.randn(2, channels, 21, 30) + torch.linspace(0, 12, 30)
    pilot = noisy + torch.randn_like(noisy) if guided else None
    level = 0.7 + 0.6 * torch.rand(2, min(levels, channels), 21, 30) if levels else None
    context = torch.randn(2, channels, 2, 5, 7) if "learned" in kind else None
    grouping = Nearest(
        size, 4, limit=5.0 if pilot is None else 7.0
    )  # the limit makes groups ragged
    return (
        Stage(p, 3, grouping, rule, pedestal=2.0),
        (noisy, pilot, level, context),
        torch.randn_like(noisy),
    )


def assert_close(actual, expected):
    """A few groups have nearly equal singular values, or values at a threshold or a kink."""
    assert len(actual) == len(expected)
    for ours, theirs in zip(actual, expected, strict=True):
        assert (ours - theirs).abs().mean() <= 5e-3 * theirs.abs().mean() + 1e-5


@pytest.mark.parametrize(("channels", "p", "size"), [(1, 8, 16), (3, 7, 6), (2, 4, 9), (1, 9, 1)])
@pytest.mark.parametrize("kind", ["hard", "wiener", "learned", "guided learned"])
@pytest.mark.parametrize("levels", [0, 1, 3])
def test_gradients_match_autograd(channels, p, size, kind, levels, monkeypatch):
    monkeypatch.setattr(cpu, "FUSED_GROUPS", 37)  # several tiles, each with a ragged last vector
    stage, tensors, probe = case(channels, p, size, kind, levels)
    actual = gradients(stage, cpu.FusedBackend, tensors, probe)
    assert_close(actual, gradients(stage, cpu.CpuBackend, tensors, probe))
    assert (actual[0] - probe).std() > 0.05


def test_frozen_rules_give_the_same_gradient_of_the_images():
    stage, tensors, probe = case(3, 6, 8, "guided learned", 0)
    expected = gradients(stage, cpu.FusedBackend, tensors, probe)[:2]
    stage.rule.requires_grad_(False)
    torch.testing.assert_close(gradients(stage, cpu.FusedBackend, tensors, probe), expected)


def test_second_derivatives_match_autograd():
    stage, tensors, probe = case(2, 5, 6, "guided learned", 1)
    actual = gradients(stage, cpu.FusedBackend, tensors, probe, order=2)
    assert_close(actual, gradients(stage, cpu.CpuBackend, tensors, probe, order=2))
