"""Plug-and-play deblurring with deepinv, with our denoisers as the prior.

Run it with ``.venv/bin/python``, after ``pip install deepinv``.
"""

import deepinv
import torch
from kornia.filters import get_gaussian_kernel2d
from kornia.metrics import psnr

from torch_hosvd import HOSVD, LearnedHOSVD, samples

NOISE, STEPS = 0.01, 50

torch.manual_seed(0)
clean = samples.load("camera")[None, :, 60:252, 160:352]
blur = deepinv.physics.BlurFFT(clean.shape[1:], get_gaussian_kernel2d(11, (1.6, 1.6))[None])
blurred = blur.A(clean) + NOISE * torch.randn_like(clean)
print(f"{'blurred':>22}: {psnr(blurred, clean, 1.0):.2f} dB")

# Half-quadratic splitting: the denoiser's sigma falls, and the pull towards the data with it.
sigmas = torch.logspace(-1, -1.7, STEPS)
settings = {"g_param": sigmas.tolist(), "stepsize": (4 * (sigmas / NOISE) ** 2).tolist()}
for name, denoiser in {
    "HOSVD2": HOSVD(),
    "LearnedHOSVD, fast": LearnedHOSVD("fast"),
    "LearnedHOSVD, balanced": LearnedHOSVD(),
}.items():
    solver = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(denoiser),
        data_fidelity=deepinv.optim.L2(),
        params_algo=settings,
        max_iter=STEPS,
    )
    _, metrics = solver(blurred, blur, x_gt=clean, compute_metrics=True)
    history = metrics["psnr"][0]
    print(f"{name:>22}: {history[-1]:.2f} dB after {STEPS} steps, {max(history):.2f} dB at best")
