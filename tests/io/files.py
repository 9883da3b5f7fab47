"""Small images and metadata to write, and other libraries to read them back."""

import cv2
import numpy as np
from PIL import Image, ImageCms
from PIL.ExifTags import GPS, IFD, Base

from torch_hosvd.io import read_image, write_image

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">rated 5</x:xmpmeta>'


def random(*shape, dtype="uint8", top=None):
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        return rng.normal(-3, 1e4, shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, top or np.iinfo(dtype).max, shape, dtype, True)


def copy(source, name="out"):
    target = source.with_name(name if "." in name else name + source.suffix)
    write_image(target, read_image(source))
    return target


def opencv(path):
    pixels = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
    return pixels if pixels.ndim == 2 else pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]


def opencv_write(path, pixels):
    bgr = pixels if pixels.ndim == 2 else pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
    assert cv2.imwrite(str(path), bgr)


def channels_last(image):
    return image.pixels.movedim(-3, -1).squeeze(-1).numpy()


def camera_exif(orientation=6):
    exif = Image.Exif()
    exif[Base.Orientation], exif[Base.Make] = orientation, "Acme"
    exif[IFD.Exif] = {Base.ISOSpeedRatings: 6400, Base.DateTimeOriginal: "2020:01:02 03:04:05"}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N", GPS.GPSLatitude: (48.0, 51.0, 30.5)}
    return exif.tobytes()


STACK = random(3, 40, 48, dtype="uint16")
COLOUR = random(40, 48, 3)
TIFFS = {
    "planar": (COLOUR.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}),
    "tiled": (COLOUR, {"tile": (16, 16)}),
    "lzw": (COLOUR, {"compression": "lzw", "predictor": True}),
    "deflate": (STACK[0], {"compression": "zlib"}),
    "float predictor": (STACK[0].astype("f4"), {"compression": "zlib", "predictor": True}),
    "big-endian": (STACK[0], {"byteorder": ">"}),
    "bigtiff": (STACK[0], {"bigtiff": True}),
    "white is zero": (COLOUR[..., 0], {"photometric": "miniswhite"}),
    "packed 12 bits": (STACK[0] >> 4, {"bitspersample": 12}),
    "five samples": (random(40, 48, 5), {"photometric": "minisblack", "planarconfig": "contig"}),
    "pages": (STACK, {"photometric": "minisblack", "description": "slide 7", "metadata": None}),
    "shaped": (STACK, {"photometric": "minisblack", "metadata": {"axes": "TYX"}}),
    "one set of tags": (STACK, {"photometric": "minisblack", "truncate": True}),
    "imagej": (
        random(2, 3, 2, 40, 48, dtype="float32"),
        {
            "imagej": True,
            "byteorder": ">",
            "metadata": {"axes": "TZCYX", "Info": "µ", "spacing": 2},
        },
    ),
    "imagej, one set of tags": (STACK, {"imagej": True, "truncate": True}),
    "imagej with a lut": (
        COLOUR[..., 0],
        {"imagej": True, "photometric": "palette", "colormap": random(3, 256, dtype="uint16")},
    ),
    "ome": (
        random(2, 3, 40, 48, dtype="int16"),
        {
            "ome": True,
            "photometric": "minisblack",
            "metadata": {"axes": "ZCYX", "PhysicalSizeX": 2},
        },
    ),
}
