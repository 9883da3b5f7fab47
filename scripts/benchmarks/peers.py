"""The denoisers that are measured, ours and others', behind one call."""

import functools
import pickle
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch.nn import functional as F

import torch_hosvd
from benchmarks.protocol import Method, as_tensor
from torch_hosvd.names import PRESETS

BM3DCPU_PYTHON = Path(__file__).resolve().parents[2] / ".venv-bm3dcpu" / "bin" / "python"


def ours(name: str, denoiser: torch.nn.Module) -> Method:
    """Wrap one of our modules."""

    def run(noisy: np.ndarray, sigma: float) -> np.ndarray:
        return denoiser(as_tensor(noisy), sigma).permute(1, 2, 0).numpy().reshape(noisy.shape)

    return Method(name, run)


def presets() -> list[Method]:
    """``LearnedHOSVD`` at each preset."""
    return [ours(preset, torch_hosvd.LearnedHOSVD(preset)) for preset in PRESETS]


def ffdnet(folder: Path, bfloat16: bool = False) -> Method:
    """FFDNet, from its authors' weights: 3×3 convolutions on the image at half size, and sigma."""
    files = {1: folder / "ffdnet_grey.safetensors", 3: folder / "ffdnet_colour.safetensors"}
    layers, dtype = {}, torch.bfloat16 if bfloat16 else torch.float32
    for channels, file in files.items():
        state = load_file(file)
        names = sorted(state, key=lambda name: (int(name.split(".")[-2]), name.endswith("bias")))
        tensors = [state[name].to(dtype) for name in names]
        kernels = [x.contiguous(memory_format=torch.channels_last) for x in tensors[::2]]
        layers[channels] = list(zip(kernels, tensors[1::2], strict=True))

    @torch.no_grad()
    def run(noisy: np.ndarray, sigma: float) -> np.ndarray:
        x = as_tensor(noisy)[None] / 255
        channels, height, width = x.shape[1:]
        x = F.pixel_unshuffle(F.pad(x, (0, width % 2, 0, height % 2), "replicate"), 2)
        x = torch.cat([x, torch.full_like(x[:, :1], sigma / 255)], dim=1)
        x = x.to(dtype, memory_format=torch.channels_last)
        for index, (kernel, bias) in enumerate(layers[channels]):
            x = F.conv2d(x.relu_() if index else x, kernel, bias, padding=1)
        result = 255 * F.pixel_shuffle(x.float(), 2)[0, :, :height, :width]
        return result.permute(1, 2, 0).numpy().reshape(noisy.shape)

    return Method("FFDNet" + ", bfloat16" * bfloat16, run, "authors")


def _bm3d(noisy: np.ndarray, sigma: float) -> np.ndarray:
    import bm3d

    return 255 * (bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d)(noisy / 255, sigma / 255)


def _skimage(noisy: np.ndarray, sigma: float) -> np.ndarray:
    from skimage.restoration import denoise_nl_means

    return denoise_nl_means(noisy, 5, 6, h=0.6 * sigma, sigma=sigma, preserve_range=True)


def _opencv(noisy: np.ndarray, sigma: float) -> np.ndarray:
    import cv2

    return cv2.fastNlMeansDenoising(noisy.round().clip(0, 255).astype(np.uint8), h=sigma)


@functools.cache
def _worker() -> subprocess.Popen:
    command = [BM3DCPU_PYTHON, "-P", Path(__file__).with_name("bm3dcpu_worker.py")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def bm3dcpu(noisy: np.ndarray, sigma: float, step: int, radius: int) -> tuple[np.ndarray, float]:
    """The result of ``bm3dcpu``, given the 1.4 sigma that suits it, and its time without the pipe."""
    worker = _worker()
    pickle.dump((noisy, 1.4 * sigma, step, radius), worker.stdin)
    worker.stdin.flush()
    return pickle.load(worker.stdout)


BM3D = Method("bm3d", _bm3d, version("bm3d"))
SKIMAGE = Method("scikit-image NL-means", _skimage, version("scikit-image"))
OPENCV = Method("OpenCV NL-means", _opencv, version("opencv-python-headless"))
