"""Image files to tensors and back, with their depth, alpha and metadata."""

from torch_hosvd.io.files import read_image, write_image
from torch_hosvd.io.image import ImageFile

__all__ = ["ImageFile", "read_image", "write_image"]
