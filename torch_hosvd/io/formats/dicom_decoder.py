"""A plug-in through which pydicom decodes the JPEG family with imagecodecs.

Scanners' archives use these widely, and pydicom would need a further library for each.
"""

from typing import Any

import imagecodecs
import numpy as np
from pydicom import Dataset, pixels, uid

from torch_hosvd.io.refusals import unsupported

_NAME = "torch-hosvd"
_SYNTAXES = (*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes, *uid.JPEG2000TransferSyntaxes)


def decode(dataset: Dataset) -> np.ndarray:
    """The frames of a data set, with colour as RGB."""
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        pixels.get_decoder(syntax)
    except NotImplementedError as error:
        raise unsupported(syntax.name, "Decompress it, with gdcmconv --raw for one.") from error
    return pixels.pixel_array(dataset, decoding_plugin=_NAME if syntax in _SYNTAXES else "")


def is_available(syntax: str) -> bool:
    """pydicom asks this of a plug-in."""
    return syntax in _SYNTAXES


def decode_frame(data: bytes, runner: Any) -> bytes:
    """Decode one frame, and tell pydicom's ``runner`` its layout."""
    if runner.transfer_syntax in uid.JPEGLSTransferSyntaxes:
        frame = imagecodecs.jpegls_decode(data)
    elif runner.transfer_syntax in uid.JPEG2000TransferSyntaxes:
        frame = imagecodecs.jpeg2k_decode(data)
        if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
            runner.set_option("photometric_interpretation", "RGB")
    else:  # the data set knows the colour space better than the stream does, so none is converted
        space = "RGB" if runner.samples_per_pixel == 3 else None
        frame = imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)
    runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * frame.itemsize)
    return frame.tobytes()


for _syntax in _SYNTAXES:
    try:
        pixels.get_decoder(_syntax).add_plugin(_NAME, (__name__, "decode_frame"))
    except NotImplementedError:  # the kinds of JPEG 2000 that pydicom does not take
        continue
