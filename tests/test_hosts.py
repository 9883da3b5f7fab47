"""Other libraries' tensors, arrays and transforms."""

from functools import partial

import numpy as np
import pytest
import torch
import torchio
import xarray
from monai import transforms as monai_transforms
from monai.data import MetaTensor, list_data_collate
from torchvision import tv_tensors

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, denoise, estimate_noise
from torch_hosvd.transforms import Denoise

AFFINE = torch.diag(torch.tensor([0.5, 0.7, 2.0, 1.0], dtype=torch.float64))
fast = partial(denoise, preset="fast")


class Tagged(torch.Tensor):
    pass


@pytest.fixture
def volume():
    """``(C, X, Y, Z)``, as MONAI and TorchIO hold it."""
    return add_noise(photo(size=20)[0, ..., None].expand(-1, -1, -1, 5))


@pytest.mark.parametrize("call", [fast, LearnedHOSVD("fast"), HOSVD(backend="eigh")])
@pytest.mark.parametrize("sigma", [0.1, MetaTensor(0.1), None])
def test_a_meta_tensor_keeps_its_affine(call, sigma):
    x = add_noise(photo(size=20))[0]
    image = MetaTensor(x.clone(), affine=AFFINE, meta={"patient": 7})
    result = call(image, sigma)
    assert type(result) is MetaTensor
    assert torch.equal(result.affine, AFFINE)
    assert torch.equal(result.as_tensor(), call(x, None if sigma is None else 0.1))
    result.meta["patient"] = 8
    assert image.meta["patient"] == 7
    assert torch.equal(image.as_tensor(), x)


def test_a_batch_of_meta_tensors_goes_through_a_model(volume):
    batch = list_data_collate([MetaTensor(volume, affine=AFFINE * n) for n in (1, 2)])
    first = torch.nn.Conv3d(1, 1, 1)
    torch.nn.init.ones_(first.weight)
    result = LearnedHOSVD("fast")(first(batch), 0.1)
    assert result.is_batch
    assert torch.equal(result[1].affine, 2 * AFFINE)
    result.square().sum().backward()
    assert first.weight.grad.abs().sum() > 0


@pytest.mark.parametrize("call", [fast, LearnedHOSVD("fast")])
def test_other_subclasses_come_back_as_they_were(call):
    x = add_noise(photo(size=16))[0]
    tagged = x.as_subclass(Tagged)
    tagged.unit = "counts"
    for image in (tagged, tv_tensors.Image(x)):
        result = call(image, 0.1)
        assert (type(result), vars(result)) == (type(image), vars(image))
        assert torch.equal(result, call(x, 0.1))
    assert type(call(torch.nn.Parameter(x), 0.1)) is torch.Tensor


def test_monai_denoises_a_volume_in_a_dictionary(volume):
    sample = {"label": MetaTensor((volume > 0.5).float()), "image": MetaTensor(volume, AFFINE)}
    recipe = monai_transforms.Lambdad("image", partial(fast, sigma=0.1, axes="CXYZ"))
    for transform in (recipe, Denoise(0.1)):
        result = monai_transforms.Compose([transform])(sample)
        assert torch.equal(result["image"].as_tensor(), fast(volume, 0.1, axes="CXYZ"))
        assert torch.equal(result["image"].affine, AFFINE)
        assert torch.equal(result["label"], sample["label"])


@pytest.mark.parametrize("call", [fast, LearnedHOSVD("fast")])
def test_a_volume_that_would_be_read_as_channels_gets_a_warning(call):
    with pytest.warns(UserWarning, match='axes="CXYZ"'):
        call(MetaTensor(torch.rand(1, 5, 8, 8)), 0.1)


def test_torchio_denoises_the_intensity_images_of_a_subject(volume):
    subject = torchio.Subject(
        seg=torchio.LabelMap(tensor=(volume > 0.5).float(), affine=AFFINE),
        t1=torchio.ScalarImage(tensor=volume.clone(), affine=AFFINE),
        age=40,
    )
    recipe = torchio.Lambda(partial(fast, sigma=0.1, axes="CXYZ"), [torchio.INTENSITY])
    expected = fast(volume, 0.1, axes="CXYZ")
    assert psnr(expected, photo(size=20)[0, ..., None]) > 26
    for transform in (recipe, Denoise(0.1), torchio.Compose([Denoise(0.1)])):
        result = transform(subject)
        assert torch.equal(result.t1.data, expected)
        assert np.array_equal(result.t1.affine, AFFINE)
        assert torch.equal(result.seg.data, subject.seg.data)
        assert result.age == 40
        assert torch.equal(subject.t1.data, volume)
    assert torch.equal(Denoise(0.1)(subject.t1).data, expected)


@pytest.mark.parametrize(
    ("dims", "axes"),
    [
        (("dim_0", "dim_1"), "YX"),
        (("lat", "lon", "time"), "YXT"),
        (("band", "y", "x"), "CYX"),
        (("X", "Y", "Z", "echo"), "XYZB"),
    ],
)
def test_a_data_array_names_its_axes_and_keeps_its_labels(dims, axes):
    shape = [{"Y": 16, "X": 18, "B": 1}.get(axis, 3) for axis in axes]
    values = np.random.default_rng(0).integers(100, 140, shape, dtype=np.uint8)
    coordinates = {dim: 0.5 * np.arange(n) for dim, n in zip(dims, shape, strict=True)}
    image = xarray.DataArray(values, coordinates, dims, name="counts", attrs={"unit": "e"})
    expected = fast(values, 10, axes=axes)
    xarray.testing.assert_identical(fast(image, 10), image.copy(data=expected))
    xarray.testing.assert_identical(fast(image.chunk(), 10), image.copy(data=expected))
    assert type(fast(image, 10, axes=axes)) is np.ndarray
    assert estimate_noise(image).sigma == estimate_noise(values, axes=axes).sigma


def test_a_labelled_sigma_is_aligned_by_name():
    image = xarray.DataArray(np.random.default_rng(0).normal(size=(16, 16)), dims=("y", "x"))
    sigma = xarray.DataArray(np.linspace(0.5, 2, 16), dims="y")
    assert np.array_equal(fast(image, sigma), fast(image.values, sigma.values[:, None]))


def test_unknown_dimensions_are_refused():
    with pytest.raises(TypeError, match=r"'echo', 'y', 'x'.*Rename"):
        fast(xarray.DataArray(np.zeros((3, 8, 8)), dims=("echo", "y", "x")))
