"""The parsers that are our own, on seeded damage: a file is refused by name, or can be written."""

import io
import os
import random
import zlib

import imagecodecs
import pytest
from PIL import Image, PngImagePlugin

from tests.io.files import ICC, XMP, camera_exif, chunk, segment, smooth
from torch_hosvd.io import read_image, write_image

pytestmark = pytest.mark.filterwarnings("ignore")
ROUNDS = 200
PICTURE = Image.fromarray(smooth(6, 8))


def saved(format, **options):
    PICTURE.save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def damaged(data, rng):
    """A few bytes changed, dropped or repeated, with a liking for the values that break parsers."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data))
        end = start + rng.choice([1, 1, 1, 2, 4])
        odd = bytes([rng.choice(b"\0\1\2\5\7\x7f\xff#- 9")]) * (end - start)
        data[start:end] = rng.choice(
            [odd, odd, rng.randbytes(end - start), b"", data[start:end] * 2]
        )
    return bytes(data)


def png_with_sound_sums(rng):
    """Damage within a chunk, which its checksum would otherwise keep from the parser."""
    name, body = rng.choice(
        [
            (b"iCCP", b"p\0\0" + zlib.compress(ICC)),
            (b"pHYs", bytes([0, 0, 11, 19] * 2 + [1])),
            (b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + XMP),
            (b"zTXt", b"Comment\0\0" + zlib.compress(b"a caption")),
        ]
    )
    data = saved("PNG")
    return data[:33] + chunk(name, damaged(body, rng)) + data[33:]


def text():
    info = PngImagePlugin.PngInfo()
    info.add_text("Comment", "a caption")
    return info


MPO = saved("MPO", save_all=True, append_images=[PICTURE])
INDEX = MPO.index(b"MPF\0")
SAMPLES = {
    "plain pnm": lambda rng: damaged(b"P2\n# scan\n3 2\n1000\n0 1 2\n998 999 1000\n", rng),
    "binary pnm": lambda rng: damaged(b"P6 # scan\n2 2 65535\n" + bytes(range(24)), rng),
    "png": lambda rng: damaged(saved("PNG", pnginfo=text(), dpi=(300, 300)), rng),
    "png chunks": png_with_sound_sums,
    "exif": lambda rng: saved(
        "JPEG", extra=segment(0xE1, b"Exif\0\0" + damaged(camera_exif()[6:], rng))
    ),
    "tiff exif": lambda rng: damaged(saved("TIFF", exif=camera_exif()), rng),
    "jpeg": lambda rng: damaged(saved("JPEG", comment="c", xmp=XMP, optimize=True), rng),
    "mpf": lambda rng: MPO[:INDEX] + damaged(MPO[INDEX : INDEX + 90], rng) + MPO[INDEX + 90 :],
    "webp": lambda rng: damaged(saved("WEBP", lossless=True, xmp=XMP), rng),
    "jpeg xl": lambda rng: damaged(imagecodecs.jpegxl_encode(smooth(6, 8), effort=1), rng),
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_damage_ends_in_a_refusal_or_a_whole_copy(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    rng, source, survivors = random.Random(0), tmp_path / "in", 0
    for number in range(ROUNDS):
        source.write_bytes(SAMPLES[kind](rng))
        try:
            image = read_image(source, max_megapixels=0.01)
        except ValueError as error:
            refusal = str(error)
            assert refusal.startswith(f"{source}: It")
            continue
        survivors += 1
        others = ["tiff", "png", "jpeg", "bmp", "jxl"]
        plain = image.pages[0].shape == (3, 6, 8) and image.pages[0].element_size() == 1
        for format in (image.format, *others[number % 5 :][: plain and len(image.pages) == 1]):
            write_image(tmp_path / "out", image, format=format)
            assert read_image(tmp_path / "out").pages[0].numel() == image.pages[0].numel()
    assert survivors > 0
