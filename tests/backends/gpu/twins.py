"""Each GPU kernel against the torch code that defines it, in float64, on small and awkward sizes.

As a program, this runs them all through OpenCL, and then the checks on extreme values. Oclgrind starts
it so, and compiles faster than PoCL.
"""

from dataclasses import replace
from functools import partial

import torch

from tests.backends import extremes
from torch_hosvd import backends, ops
from torch_hosvd.backends.protocol import Crop, Filter, GroupShape
from torch_hosvd.stage import HardThreshold, Wiener
from torch_hosvd.stage.adaptive import AdaptiveThreshold
from torch_hosvd.stage.learned import LearnedRule
from torch_hosvd.tiling import Tile


def on(device, *tensors):
    return [x if x is None else x.to(device) for x in tensors]


def check_match(backend, device, shape, p, size, radius, limit=None):
    guide = torch.randn(shape) + 1000
    guide[-1, :, : p + 2, : p + 2] = 1000  # ties
    tile = Tile.of_patches(guide, p, max(shape[2:]), radius)  # the corners
    limit = limit and limit * (0.5 + torch.rand(shape[0], tile.groups // shape[0]))
    actual = backend.match(*on(device, guide), tile, size, radius, *on(device, limit))
    actual = ops.Groups(*on("cpu", *actual))
    expected = ops.match(guide, tile.rows, tile.columns, p, size, radius, limit)

    def distances(groups):
        stack = ops.gather(guide.double(), groups.positions, p)
        return (stack - stack[:, :1]).square().sum((2, 3, 4))

    assert torch.equal(actual.mask, expected.mask)
    assert torch.equal(actual.positions[..., 0], expected.positions[..., 0])
    torch.testing.assert_close(distances(actual), distances(expected), rtol=1e-5, atol=0)
    for positions, mask in zip(
        actual.positions.flatten(0, 1), actual.mask.flatten(0, 1), strict=True
    ):
        assert len(positions.unique()) == mask.sum()


def check_windows(backend, device, windows, side, p, count):
    guide, room = torch.randn(2, side + p + 3, side + p + 3), 5
    places = torch.randint(room, (2, 2, windows + 1))
    places[:, 0, 1] = room - 1  # a window in the last corner
    references, corners = (places[0] * guide.shape[2] + places[1]).tensor_split([1], 1)
    references, penalty = references.flatten(), 1 + torch.rand(windows, side, side)
    search = ops.WindowSearch(*on(device, guide, references, corners), p, penalty.to(device), count)
    positions, distances = backend.match_windows(search)
    exact = ops.WindowSearch(guide.double(), references, corners, p, penalty.double(), count)
    expected = ops.match_windows(exact)
    assert torch.equal(positions.cpu(), expected[0])
    torch.testing.assert_close(distances.cpu().double(), expected[1], rtol=1e-5, atol=0)


def check_filter(backend, device, rule, channels, p, size, guided, levels=0, images=1):
    conditioning = None
    if isinstance(rule, int):  # a learned one, with that many features of conditioning
        conditioning = torch.randn(images, 2, channels, rule) if rule else None
        rule = LearnedRule(p, size, guided, (3.0, 1.0), rule).requires_grad_(False)
        for parameter in rule.parameters():
            parameter.normal_(0, 0.2)
    noisy = 1.5 * torch.randn(images, channels, p + 3, p + 4) + torch.linspace(0, 8, p + 4)
    pilot = noisy + torch.randn_like(noisy) if guided else None
    level = 0.5 + torch.rand(images, 2, levels) if levels else None
    tile = replace(Tile.of_patches(noisy, p, 4, 4), grid_rows=[3])
    positions, mask = ops.match(noisy, tile.rows, tile.columns, p, size, 4)
    counts = torch.tensor([[size, 2], [size - 1 or 1, size]])[:images]  # ragged groups
    mask = mask & (torch.arange(size) < counts.unsqueeze(2))
    positions = torch.where(mask, positions, positions[..., :1])

    def filtered(tested, device, dtype):
        x, guide, *tables = (
            t if t is None else t.to(device, dtype) for t in (noisy, pilot, level, conditioning)
        )
        settings = Filter(rule.shrink, rule.twin(), rule.window(p, x), rule.priors(x), 2.0, None)
        assert tested.supports(settings, GroupShape(size, channels, guided))
        crop = Crop(x, guide, ops.Groups(*on(device, positions, mask)), *tables)
        return [part.cpu().double() for part in tested.filter(settings)(crop)]

    change, weight = filtered(backend, device, torch.float32)
    true_change, true_weight = filtered(backends.TorchBackend(), "cpu", torch.float64)
    scale = true_weight.clamp_min(1e-3)
    assert (true_change / scale).std() > 0.03
    torch.testing.assert_close(weight, true_weight, rtol=1e-5, atol=0)
    torch.testing.assert_close(change / scale, true_change / scale, rtol=0, atol=1e-3)


def filtering(rule, channels, p, size, guided, **more):
    return partial(
        check_filter, rule=rule, channels=channels, p=p, size=size, guided=guided, **more
    )


CHECKS = {
    "match": partial(check_match, shape=(2, 2, 12, 15), p=3, size=9, radius=6, limit=25),
    "match, too few": partial(check_match, shape=(1, 1, 4, 6), p=4, size=5, radius=1),
    "windows": partial(check_windows, windows=6, side=5, p=3, count=7),
    "windows, one": partial(check_windows, windows=1, side=3, p=2, count=9),
    "hard": filtering(HardThreshold(0.5), 1, 4, 6, False),
    "hard, alone": filtering(HardThreshold(), 2, 3, 1, False, levels=1, images=2),
    "wiener": filtering(Wiener(), 5, 2, 7, True, levels=5),
    "adaptive": filtering(AdaptiveThreshold(2.0, True, (5, 3)), 2, 3, 5, False),
    "learned": filtering(0, 1, 3, 4, False),
    "learned, guided": filtering(2, 3, 3, 5, True, levels=3),
}

if __name__ == "__main__":
    backend = backends.choose(torch.empty(0), "opencl")
    for name, check in CHECKS.items():
        torch.manual_seed(0)
        check(backend, "cpu")
        print(name)
    for corrupt in extremes.CASES[::2]:
        extremes.check_match(backend, corrupt)
        extremes.check_windows(backend, corrupt)
    for kind, corrupt in zip(("hard", "adaptive", "learned"), extremes.CASES, strict=True):
        extremes.check_filter(backend, corrupt, kind)
    print("extremes")
