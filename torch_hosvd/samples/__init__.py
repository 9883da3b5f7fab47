"""Three free photographs for the demo, the tests and the notebooks, as scikit-image ships them.

- ``astronaut``: Eileen Collins, by NASA; public domain. 512×512, colour.
- ``camera``: by Lav Varshney; CC0. 512×512, grey.
- ``chelsea``: by Stefan van der Walt; CC0. 451×300, colour.
"""

from pathlib import Path

import numpy as np
import torch
from PIL import Image

FOLDER = Path(__file__).parent


def load(name: str) -> torch.Tensor:
    """A sample as float32 ``(C, H, W)`` in [0, 1]."""
    with Image.open(FOLDER / f"{name}.png") as image:
        pixels = np.atleast_3d(np.array(image))
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous() / 255
