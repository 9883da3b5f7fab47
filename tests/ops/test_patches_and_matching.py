import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_hosvd import ops
from torch_hosvd.backends import cpu


@given(st.integers(1, 8), st.integers(0, 30), st.data())
def test_reference_grid_covers_every_pixel(p, extra, data):
    stride = data.draw(st.integers(1, p))
    grid = ops.reference_grid(p + extra, p, stride, data.draw(st.integers(0, stride - 1)))
    assert {start + i for start in grid for i in range(p)} == set(range(p + extra))


def test_gather_cuts_patches_and_scatter_is_its_adjoint(device):
    x = torch.randn(2, 3, 9, 11, dtype=torch.float64, device=device)
    rows, columns = torch.randint(6, (2, 5, 4)), torch.randint(8, (2, 5, 4))
    positions = (rows * 11 + columns).to(device)
    stack = ops.gather(x, positions, 4)
    row, column = rows[1, 2, 3], columns[1, 2, 3]
    assert torch.equal(stack[7, 3], x[1, :, row : row + 4, column : column + 4])
    other = torch.randn_like(stack)
    torch.testing.assert_close(
        (stack * other).sum(), (x * ops.scatter_add(other, positions, x.shape)).sum()
    )

    weights, window = torch.rand(10, 4).to(x), torch.rand(4, 4).to(x)
    summed = ops.scatter_add(
        (weights.view(10, 4, 1, 1, 1) * window).expand_as(stack), positions, x.shape
    )
    torch.testing.assert_close(ops.coverage(weights, positions, window, x.shape), summed[:, :1])


def nearest_by_brute_force(image, row, column, p, radius):
    patches = ops.patch_view(image[None].double(), p)[0]
    near = patches[
        max(row - radius, 0) : row + radius + 1, max(column - radius, 0) : column + radius + 1
    ]
    return (near - patches[row, column]).square().sum((2, 3, 4)).flatten().sort().values


@pytest.mark.parametrize("match", [ops.match, cpu.matching.match], ids=["op", "kernel"])
@given(
    channels=st.integers(1, 3),
    p=st.integers(1, 10),
    extra=st.tuples(st.integers(0, 12), st.integers(0, 40)),
    size=st.integers(1, 20),
    radius=st.integers(0, 9),
    limited=st.booleans(),
)
def test_match_finds_the_nearest_patches(match, channels, p, extra, size, radius, limited):
    x = torch.randn(2, channels, p + extra[0], p + extra[1]) + 1000
    rows, columns = (ops.reference_grid(n, p, min(p, 3)) for n in x.shape[2:])
    limit = torch.rand(2, len(rows) * len(columns)) * 4 * channels * p * p if limited else None
    positions, mask = match(x, rows, columns, p, size, radius, limit)
    stack = ops.gather(x.double(), positions, p)
    distances = (stack - stack[:, :1]).square().sum((2, 3, 4)).view(mask.shape)
    for group, (row, column) in enumerate((r, c) for r in rows for c in columns):
        expected = nearest_by_brute_force(x[1], row, column, p, radius)[:size]
        if limited:
            expected = expected[expected < limit[1, group]]
        members = positions[1, group][mask[1, group]]
        assert members[0] == row * x.shape[3] + column
        assert len(members.unique()) == len(members) == mask[1, group, : len(members)].sum()
        torch.testing.assert_close(
            distances[1, group, : len(members)], expected, rtol=2e-4, atol=1e-6
        )


@pytest.mark.parametrize("match", [ops.match, cpu.matching.match], ids=["op", "kernel"])
def test_the_reference_wins_ties(match):
    positions, mask = match(torch.ones(1, 1, 20, 20), [0, 7], [3, 12], 8, 5, 6)
    assert positions[0, :, 0].tolist() == [3, 12, 143, 152]
    assert mask.all()
