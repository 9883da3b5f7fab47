import torch

from torch_hosvd import samples

STEP = {"patch_size": 5, "group_size": 6, "radius": 4, "stride": 3, "shift": 0}
STEP |= {"matched_channels": 2, "prior": [1.0, 1.0], "refiner": [4, 8, 1]}
#: A plan whose network has none of the shipped one's shapes.
OTHER_PLAN = {"architecture": "v1", "steps": [STEP] * 3}


def photo(channels=1, size=64):
    """A detailed ``(1, channels, size, size)`` crop in [0, 1], grey or colour."""
    image = samples.load("camera" if channels == 1 else "astronaut")
    return image[None, :channels, 90 : 90 + size, 180 : 180 + size].clone()


def add_noise(clean, sigma=0.1, seed=0):
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))
    return clean + sigma * noise.to(clean)


def psnr(result, clean, peak=1.0):
    return float(
        10 * torch.log10(peak**2 / (result.detach().double() - clean.double()).square().mean())
    )
