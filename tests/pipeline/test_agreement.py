"""The function, the module, the transform and the command run one pipeline, and so agree."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.helpers import add_noise, photo
from torch_hosvd import Denoiser, LearnedHOSVD, SOSBoosting, denoise, estimate_noise
from torch_hosvd.cli import main
from torch_hosvd.learned import files
from torch_hosvd.noise import simulation
from torch_hosvd.noise.estimators.network.files import SHIPPED
from torch_hosvd.pipeline import streaming
from torch_hosvd.transforms import Denoise

GREY, COLOUR = add_noise(photo(1, 56)[0]), add_noise(photo(3, 56)[0])
MIXING = torch.rand(9, 3, generator=torch.Generator().manual_seed(0))
BANDS = add_noise(torch.einsum("bc,chw->bhw", MIXING, photo(3, 56)[0]))
CLIP = add_noise(torch.cat([photo(1, 56).roll(i, 3) for i in range(24)])[:, 0])
HOLES = GREY.masked_fill(photo(1, 56)[0] > 0.7, torch.nan)
#: Each kind's values, their axes, and the other arguments.
KINDS = {
    "grey": (GREY, "CYX", {}),
    "colour": (COLOUR, "CYX", {}),
    "correlated": (simulation.correlated(photo(3, 56)[0], 0.05), "CYX", {}),
    "tiny": (COLOUR[:, :9, :20], "CYX", {}),
    "grey as colour": (GREY.repeat(3, 1, 1), "CYX", {}),
    "bands": (BANDS, "CYX", {}),
    "a mixed batch": (torch.stack([COLOUR, GREY.repeat(3, 1, 1)]), "BCYX", {}),
    "a clip of two windows": (CLIP, "TYX", {}),
    "a volume": (CLIP[:9], "ZYX", {}),
    "volumes in time": (
        CLIP[:12].view(3, 4, 56, 56) * torch.arange(1, 4).view(3, 1, 1, 1),
        "TZYX",
        {},
    ),
    "bands in time": (torch.stack([BANDS, add_noise(BANDS, seed=1)]), "TCYX", {}),
    "raw": (add_noise(photo(1, 111)[0]), "CYX", {"cfa": "RGGB"}),
    "missing data": (HOLES, "CYX", {"nodata": np.nan}),
    "missing data in time": (CLIP[:4] + 0 * HOLES, "TYX", {"nodata": np.nan}),
    "stripes": (GREY + add_noise(torch.zeros(56)), "CYX", {"destripe": True}),
    "hot pixels": (GREY + 9 * (add_noise(0 * GREY, 1, seed=1) > 3), "CYX", {"despeckle": True}),
}


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("kind", KINDS)
def test_every_route_gives_the_same_result(kind, sigma, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "WINDOW", 20 * 56**2)
    x, axes, options = KINDS[kind]
    expected = denoise(x, sigma, preset="fast", axes=axes, **options)
    assert not torch.allclose(expected, x, atol=1e-2, equal_nan=True)

    mask = {"mask": x.isnan()} if "nodata" in options else options
    results = {"module": LearnedHOSVD("fast")(x, sigma, axes=axes, **mask)}
    if axes in ("CYX", "BCYX"):
        results["function, without axes"] = denoise(
            x, sigma, preset="fast", channel_axis=-3, **options
        )
        results["module, without axes"] = LearnedHOSVD("fast")(x, sigma, **mask)
        if not options:
            results["transform"] = Denoise(sigma)(x)

    stored = x.movedim(axes.index("C"), -1) if "C" in axes else x
    np.save(tmp_path / "in.npy", stored.numpy())
    flags = [f"--{name}" + f"={value}" * (value is not True) for name, value in options.items()]
    flags += [
        f"--axes={axes.replace('C', '')}" + "C" * ("C" in axes),
        *[f"--sigma={sigma}"] * bool(sigma),
    ]
    assert (
        main(["denoise", f"{tmp_path}/in.npy", f"-o{tmp_path}/out.npy", "--preset=fast", *flags])
        == 0
    )
    written = torch.from_numpy(np.load(tmp_path / "out.npy"))
    results["command"] = written.movedim(-1, axes.index("C")) if "C" in axes else written

    for route, result in results.items():
        assert torch.allclose(result, expected, rtol=0, atol=1e-4, equal_nan=True), route


def test_a_gauge_file_changes_only_the_estimator(tmp_path):
    np.save(tmp_path / "in.npy", BANDS.movedim(0, -1).numpy())
    flags = f"-o{tmp_path}/out.npy --preset=fast --axes=YXC --gauge={SHIPPED}".split()
    assert main(["denoise", f"{tmp_path}/in.npy", *flags]) == 0
    expected = denoise(BANDS, preset="fast", channel_axis=0).movedim(0, -1)
    assert np.array_equal(np.load(tmp_path / "out.npy"), expected)


def test_own_weights_serve_the_function_and_are_read_again_when_they_change(tmp_path):
    denoiser, model = LearnedHOSVD("fast"), estimate_noise(GREY)
    shipped = denoise(GREY, preset="fast", noise=model, strength=0.5)
    for _ in range(2):
        denoiser.steps[0].refiner.exit.weight.mul_(0.5)
        files.save_network(tmp_path / "w", denoiser.steps, {})
        expected = LearnedHOSVD("fast", weights=tmp_path / "w")(GREY)[0].numpy()
        assert np.array_equal(
            denoise(GREY[0].numpy(), preset="fast", weights=tmp_path / "w"), expected
        )
    tuned = denoise(GREY, preset="fast", noise=model, strength=0.5, weights=tmp_path / "w")
    assert 0 < (tuned - shipped).std() < 0.03
    with pytest.raises(FileNotFoundError, match="Check the path"):
        denoise(GREY, weights=tmp_path / "none")


def test_equal_channels_share_the_gradient_and_reach_a_users_code_unmerged():
    x, channels = GREY.repeat(3, 1, 1).requires_grad_(), []
    LearnedHOSVD("fast")(x, 0.1).square().sum().backward()
    assert x.grad[0].abs().min() > 0
    torch.testing.assert_close(x.grad[1:], x.grad[:2])

    class Own(Denoiser):
        def _denoise(self, noisy, level):
            channels.append(noisy.shape[1])
            return noisy

    Own()(x, 0.1)
    SOSBoosting(lambda y, sigma: channels.append(y.shape[1]) or y, rounds=1)(x, 0.1)
    assert channels == [3, 3]


def test_code_for_old_files_is_not_imported_without_one():
    program = (
        "import sys, torch, torch_hosvd as t, torch_hosvd.folders.batch, torch_hosvd.training.shrinkage;"
        "t.LearnedHOSVD().load_state_dict(t.LearnedHOSVD().state_dict());"
        "t.estimate_noise(torch.rand(64, 64));"
        "sys.exit('torch_hosvd.legacy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
