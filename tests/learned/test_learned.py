import pytest
import torch
from safetensors.torch import load_file, save_file

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, weights
from torch_hosvd.learned import files
from torch_hosvd.names import PRESETS


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("levels", [5, 25, 100])
def test_each_preset_beats_the_one_before_and_all_beat_the_paper(channels, levels):
    clean, sigma = photo(channels, 160), levels / 255
    noisy = add_noise(clean, sigma)
    scores = [psnr(d(noisy, sigma), clean) for d in (HOSVD(), *map(LearnedHOSVD, PRESETS))]
    assert scores == sorted(scores)


@pytest.mark.parametrize(("told", "loss"), [(0.8, 1.2), (1.25, 0.5), (2, 2)])
def test_a_wrong_sigma_costs_little(told, loss):
    clean, denoiser = photo(1, 160), LearnedHOSVD()
    noisy = add_noise(clean, 0.06)
    assert psnr(denoiser(noisy, 0.06 * told), clean) > psnr(denoiser(noisy, 0.06), clean) - loss


def test_all_shipped_weights_are_within_eight_megabytes():
    assert sum(path.stat().st_size for path in weights.FOLDER.glob("*.safetensors")) < 8_000_000


def test_a_state_dict_survives_safetensors_and_refuses_a_newer_version(tmp_path):
    tuned = LearnedHOSVD("fast")
    tuned.steps[0].rule.offsets += 1
    save_file(tuned.state_dict(), tmp_path / "state")
    state, fresh = load_file(tmp_path / "state"), LearnedHOSVD("fast")
    fresh.load_state_dict(state)
    torch.testing.assert_close(fresh.state_dict(), tuned.state_dict())
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        fresh.load_state_dict(state | {"format_version": torch.tensor(99)})


def test_bad_weights_files_are_explained(tmp_path):
    path, good = tmp_path / "w.safetensors", files.SHIPPED.read_bytes()
    with pytest.raises(FileNotFoundError, match="is missing"):
        LearnedHOSVD(weights=path)
    for damaged in (b"", good[:5000], good[:-100] + bytes(100)):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            LearnedHOSVD(weights=path)
    weights.save(path, files.KIND, 99, {})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        LearnedHOSVD(weights=path)
    save_file({"a": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="is not a shrinkage weights file"):
        LearnedHOSVD(weights=path)
    files.save_network(path, LearnedHOSVD("fast").steps, {})
    with pytest.raises(ValueError, match="fast only, and not for best"):
        LearnedHOSVD("best", weights=path)
