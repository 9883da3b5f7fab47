import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.helpers import add_noise, photo
from torch_hosvd import denoise
from torch_hosvd.transforms import Denoise


@pytest.fixture
def image():
    return v2.functional.to_dtype(add_noise(photo(3, 32))[0].clamp(0, 1), torch.uint8, scale=True)


def test_sigma_is_on_the_unit_scale_for_every_kind(image):
    expected, transform = denoise(image, 25.5, preset="fast"), Denoise(0.1)
    assert torch.equal(transform(image), expected)
    assert (transform(image / 255).clamp(0, 1) * 255 - expected).abs().mean() < 0.3
    pil = transform(v2.functional.to_pil_image(image))
    assert np.array_equal(pil, expected.permute(1, 2, 0))
    video = transform(tv_tensors.Video(image.expand(2, 2, -1, -1, -1)))
    assert isinstance(video, tv_tensors.Video)
    assert torch.equal(video[1, 1], expected)


def test_everything_but_pictures_passes_through(image):
    sample = {
        "image": tv_tensors.Image(image),
        "mask": tv_tensors.Mask(image[0] % 5),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 8, 9]], format="XYXY", canvas_size=(32, 32)),
        "labels": torch.tensor([3]),
        "name": "astronaut",
    }
    result = v2.Compose([Denoise()])(sample)
    assert isinstance(result["image"], tv_tensors.Image)
    assert not torch.equal(result.pop("image"), image)
    assert all(value is sample[key] for key, value in result.items())


@pytest.mark.parametrize("label", [torch.tensor(3), torch.rand(1, 32, 32)], ids=["class", "map"])
@pytest.mark.parametrize("key", ["image", "pixel_values", "x"])
@pytest.mark.filterwarnings("error")
def test_a_label_may_come_first(image, label, key):
    result = Denoise(0.1)({"label": label, key: image})
    assert result["label"] is label
    assert torch.equal(result[key], Denoise(0.1)(image))


@pytest.mark.filterwarnings("error")
def test_plain_tensors_without_names_are_told_apart(image):
    mask, expected = image[0].long(), Denoise(0.1)(image)
    for sample, place in (((image, mask), 0), ((mask, image), 1), ((torch.tensor(1), image), 1)):
        result = Denoise(0.1)(sample)
        assert torch.equal(result[place], expected)
        assert result[1 - place] is sample[1 - place]


def test_it_says_what_it_leaves_out(image):
    with pytest.warns(UserWarning, match="no image in a sample of: image ndarray"):
        Denoise(0.1)({"image": image.numpy()})
    with pytest.warns(UserWarning, match=r"leaves \['t2'\] as they are"):
        Denoise(0.1)({"t1": image, "t2": image})


def test_sigma_in_levels_is_refused():
    with pytest.raises(ValueError, match="25 / 255"):
        Denoise(25)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_it_works_in_workers_after_the_parent_has_used_it(start):
    torch.set_num_threads(2)
    images, transform = list(add_noise(photo(3, 200).expand(2, -1, -1, -1))), Denoise(0.1)
    expected = [transform(image) for image in images]
    loader = DataLoader(
        images,
        None,
        num_workers=1,
        collate_fn=transform,
        multiprocessing_context=start,
        timeout=200,
    )
    assert all(torch.equal(a, b) for a, b in zip(loader, expected, strict=True))
