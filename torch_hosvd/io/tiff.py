"""Where old pickles look for a TIFF's layout."""

from torch_hosvd.io.formats.tiff import Layout

__all__ = ["Layout"]
