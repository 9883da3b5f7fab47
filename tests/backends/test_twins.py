"""Each kernel against the torch code that defines it, which runs in float64."""

import pytest
import torch

from torch_hosvd import ops
from torch_hosvd.backends import TorchBackend
from torch_hosvd.backends.cpu import FusedBackend, eigen
from torch_hosvd.backends.protocol import Crop, Filter
from torch_hosvd.stage import HardThreshold, Wiener
from torch_hosvd.stage.learned import LearnedRule


@pytest.mark.parametrize("size", [1, 2, 3, 8, 17, 32])
@pytest.mark.parametrize("count", [1, 16, 37])
def test_eigenvectors_are_orthonormal_and_diagonalise_in_order(size, count):
    x = torch.randn(count, size, 50) * torch.rand(count, size, 1) + 3
    factor = eigen.eigh_factor(x).double()
    torch.testing.assert_close(
        factor.mT @ factor, torch.eye(size).double().expand_as(factor), atol=2e-5, rtol=0
    )
    energies = (factor.mT @ x.double()).square().sum(-1)
    expected = (ops.eigh_factor(x.double()).mT @ x.double()).square().sum(-1)
    torch.testing.assert_close(energies, expected, rtol=2e-3, atol=5e-3)


@pytest.mark.parametrize("value", [0.0, 1e-12, 1.0, 1e7])
def test_eigenvectors_of_flat_and_padded_matrices(value):
    mask = torch.arange(12) < torch.arange(1, 13).unsqueeze(1)
    factor = eigen.eigh_factor(torch.full((12, 12, 9), value) * mask.unsqueeze(-1), mask)
    torch.testing.assert_close(
        factor.mT @ factor, torch.eye(12).expand_as(factor), atol=1e-5, rtol=0
    )
    assert (factor[mask.unsqueeze(2) & ~mask.unsqueeze(1)] == 0).all()


def random_rule(p, size, guided):
    rule = LearnedRule(p, size, guided, prior=(3.0, 1.0)).requires_grad_(False)
    for parameter in rule.parameters():
        parameter.normal_(0, 0.2)
    return rule


@pytest.mark.parametrize(
    ("channels", "p", "size"), [(1, 8, 30), (3, 7, 16), (2, 6, 5), (5, 4, 7), (1, 11, 3), (1, 3, 1)]
)
@pytest.mark.parametrize("kind", ["hard", "wiener", "learned", "guided learned"])
@pytest.mark.parametrize("converged", [False, True], ids=["as shipped", "converged"])
def test_fused_filter_matches_the_torch_path(channels, p, size, kind, converged, monkeypatch):
    """The eigensolver ships with an early stop. Run to the end, it shows that all else is exact."""
    if converged:
        monkeypatch.setattr(eigen, "TOLERANCE", 1e-7)
    guided = kind in ("wiener", "guided learned")
    rule = {"hard": HardThreshold(0.5), "wiener": Wiener()}.get(kind) or random_rule(
        p, size, guided
    )
    noisy = 1.5 * torch.randn(2, channels, 21, 30) + torch.linspace(0, 12, 30)
    pilot = noisy + torch.randn_like(noisy) if guided else None
    rows, columns = (ops.reference_grid(n, p, 3) for n in (21, 30))
    level = 0.5 + torch.rand(2, len(rows) * len(columns), channels)
    positions, mask = ops.match(noisy, rows, columns, p, size, 5)
    mask = mask & (
        torch.arange(size) <= torch.randint(size, (*level.shape[:2], 1))
    )  # ragged groups
    groups = ops.Groups(torch.where(mask, positions, positions[..., :1]), mask)

    def filtered(backend, dtype):
        x, guide, levels = (t if t is None else t.to(dtype) for t in (noisy, pilot, level))
        settings = Filter(rule.shrink, rule.twin(), rule.window(p, x), rule.priors(x), 2.0, None)
        return backend.filter(settings)(Crop(x, guide, groups, levels))

    change, weight = filtered(TorchBackend(), torch.float64)
    fused_change, fused_weight = filtered(FusedBackend(), torch.float32)
    torch.testing.assert_close(fused_weight.double(), weight, rtol=1e-5, atol=0)
    error = ((fused_change - change) / weight).abs()
    assert (change / weight).std() > 0.05
    # Nearly equal singular values, and values at the threshold, fall differently in a few groups.
    assert error.median() < (1e-4 if converged else 1.5e-2)
    assert error.mean() < (1e-3 if converged else 2e-2)
