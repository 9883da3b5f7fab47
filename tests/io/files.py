"""Small images and metadata to write, and other libraries to read them back."""

import zlib
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pydicom
import tifffile
import torch
import zarr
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


def smooth(height=40, width=48, channels=3, top=255, dtype="uint8"):
    """Ramps that a lossy codec keeps well."""
    y, x = np.mgrid[:height, :width] / max(height, width)
    planes = [0.15 + 0.6 * x, 0.2 + 0.6 * y, 0.8 - 0.3 * (x + y)][:channels]
    return (top * np.dstack(planes)).astype(dtype).squeeze()


def changed(source, name="out"):
    """Write a copy whose pages are upside down, so that old pixels cannot pass for new ones."""
    image = read_image(source)
    image.pages = [torch.from_numpy(page.numpy()[:, ::-1].copy()) for page in image.pages]
    target = source.with_name(name if "." in name else name + source.suffix)
    write_image(target, image)
    return target


def segment(marker, body):
    return bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body


def chunk(name, body):
    return len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)


def write_dng(path, mosaic, pattern=(0, 1, 1, 2), white_balance=True):
    """A raw file of 12 bits whose filters are sRGB's."""
    to_rgb = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
    side = int(len(pattern) ** 0.5)
    tags = [
        (271, "s", 0, "Acme"), (272, "s", 0, "One"), (274, "H", 1, 6),
        (33421, "H", 2, (side, side)), (33422, "B", len(pattern), pattern),
        (50706, "B", 4, (1, 4, 0, 0)), (50717, "H", 1, 4095), (50778, "H", 1, 21),
        (50721, "2i", 9, [n for value in to_rgb for n in (value, 10000)]),
    ]  # fmt: skip
    tags += [(50728, "2I", 3, (1,) * 6)] * white_balance
    tifffile.imwrite(path, mosaic, photometric="cfa", metadata=None, extratags=tags)


def write_dicom(path, pixels, photometric="MONOCHROME2", bits=12, **elements):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.CTImageStorage
    dataset.set_pixel_data(pixels, photometric, bits)
    dataset.update(elements)
    dataset.save_as(path, enforce_file_format=True)
    return dataset


def write_slice(path, pixels, depth, **elements):
    """One slice of an axial series."""
    Path(path).parent.mkdir(exist_ok=True)
    place = {"ImagePositionPatient": [0, 0, depth], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    write_dicom(path, pixels, **{"SeriesInstanceUID": "2.25.2", **place, **elements})


def write_video(path, frames, codec="libx264", pix_fmt="yuv420p", times=None, sound=None, **more):
    """Frames at ``times`` in milliseconds, or else 25 a second; perhaps with a ``sound`` codec."""
    with av.open(str(path), "w") as file:
        file.metadata["title"] = "Harbour"
        stream = file.add_stream(
            codec, 25, {"crf": "4"} if "lib" in codec else {"qmax": "2"}, pix_fmt=pix_fmt
        )
        stream.height, stream.width = frames[0].shape[:2]
        if times:
            stream.codec_context.time_base = Fraction(1, 1000)
        if "rotation" in more:
            stream.set_display_rotation(more["rotation"])
        stream.codec_context.colorspace = more.get("matrix", 2)
        if sound:
            audio = file.add_stream(sound, 8000, layout="mono")
            tone = (8000 * np.sin(np.arange(4096) / 3)).astype("int16")[None]
            frame = av.AudioFrame.from_ndarray(tone, "s16", "mono")
            frame.sample_rate, frame.pts = 8000, 0
            file.mux(audio.encode(frame) + audio.encode())
        for number, pixels in enumerate(frames):
            kind = ("gray" if pixels.ndim == 2 else "rgb24") if pixels.itemsize == 1 else "gray16le"
            frame = av.VideoFrame.from_ndarray(pixels, kind)
            frame.pts = times[number] if times else number
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def write_zarr(path, pixels, version=2):
    """An OME-Zarr of ``(Z, Y, X)`` with a level of half the size, and labels."""
    group = zarr.open_group(path, mode="w", zarr_format=version)
    levels = {"0": pixels, "1": pixels[:, ::2, ::2], "labels/cells/0": pixels % 2}
    for name, values in levels.items():
        group.create_array(name, data=values, chunks=(1, 16, 16))
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    ome = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}]}
    group.attrs.update(ome if version == 2 else {"ome": ome})


def cells(side, count, depth=1, seed=0):
    """A ``(depth, side, side)`` label volume of ``count`` Voronoi cells."""
    centres = np.random.default_rng(seed).uniform(0, (depth, side, side), (count, 3))
    places = np.moveaxis(np.mgrid[:depth, :side, :side], 0, -1)
    return np.linalg.norm(places[..., None, :] - centres, axis=-1).argmin(-1)
