"""The header of a JPEG XL code stream (ISO/IEC 18181-1), which imagecodecs does not show.

It is a run of bits, least significant first. Here they are a string of "0" and "1" in that order.
"""

from dataclasses import dataclass

from torch_hosvd.io.refusals import ANIMATED, ONE_BIT, Refusal, unsupported

_LONGEST = 2048  # bytes
_RATIOS = (1, 1, 12 / 10, 4 / 3, 3 / 2, 16 / 9, 5 / 4, 2)
# A number's first two bits choose one of four codings, each a count of bits and an offset.
_SIDE = (9, 1), (13, 1), (18, 1), (30, 1)
_ENUM = (0, 0), (0, 1), (4, 2), (6, 18)
_COORDINATE = (19, 0), (19, 0), (20, 0), (21, 0)
_GREY, _XYB, _CUSTOM, _SRGB_CURVE = 1, 2, 2, 13


@dataclass
class Header:
    """What a header says. The defaults are the format's own."""

    pixels: float
    bits: int = 8
    lossy: bool = True
    has_profile: bool = False
    has_tone_mapping: bool = False
    colour: str | None = None  # the bits of the colour encoding, unless it is sRGB or a profile
    colour_span: tuple[int, int] = (0, 0)


class _Bits:
    def __init__(self, data: bytes) -> None:
        self.text = "".join(f"{byte:08b}"[::-1] for byte in data[:_LONGEST])
        self.position = 16  # after the signature

    def take(self, count: int = 1) -> int:
        self.position += count
        if self.position > len(self.text):
            raise EOFError("it ends within its header")
        return int(self.text[self.position - count : self.position][::-1] or "0", 2)

    def number(self, *codings: tuple[int, int]) -> int:
        count, offset = codings[self.take(2)]
        return self.take(count) + offset


def parse(stream: bytes) -> Header:
    """Read a header, and refuse what the decoder would drop or multiply."""
    bits = _Bits(stream)
    header = Header(_pixels(bits))
    if bits.take():  # all is default
        return header
    if has_extras := bits.take():
        bits.take(3)  # the orientation
        if bits.take():
            _pixels(bits)  # the size at which to show it
        if bits.take():
            raise unsupported("a JPEG XL preview frame", "Convert it to PNG with djxl.")
        if bits.take():
            raise Refusal(ANIMATED)
    header.bits = _depth(bits)
    if header.bits == 1:
        raise Refusal(ONE_BIT)
    bits.take()
    extra_channels = bits.number((0, 0), (0, 1), (4, 2), (12, 1))
    if extra_channels > 1 or (extra_channels and not _is_plain_alpha(bits)):
        raise unsupported("JPEG XL channels beyond colour and straight alpha")
    header.lossy = bool(bits.take())
    start = bits.position
    header.has_profile, is_srgb = _colour(bits)
    header.colour_span = start, bits.position
    header.colour = None if is_srgb or header.has_profile else bits.text[start : bits.position]
    header.has_tone_mapping = bool(has_extras) and not bits.take()
    return header


def srgb(channels: int) -> str:
    """The colour encoding of sRGB, or of grey with its curve."""
    return "1" if channels == 3 else "0" "0" "10" "10" "0" "011101" "10"  # fmt: skip


def with_colour(stream: bytes, colour: str) -> bytes:
    """Change the colour encoding of a stream that has just been encoded without loss."""
    (start, end), text = parse(stream).colour_span, _Bits(stream).text
    rest = "001"  # no extensions, and the default transforms; then zeros up to the first frame
    if not text.startswith(rest, end):
        raise RuntimeError("This libjxl writes a header that is not known here. Write PNG or TIFF.")
    new = text[:start] + colour + rest
    return int(new[::-1], 2).to_bytes((len(new) + 7) // 8, "little") + stream[(end + 10) // 8 :]


def _pixels(bits: _Bits) -> float:
    small = bits.take()

    def side() -> int:
        return 8 * bits.take(5) + 8 if small else bits.number(*_SIDE)

    height, ratio = side(), bits.take(3)
    return height * (int(height * _RATIOS[ratio]) if ratio else side())


def _depth(bits: _Bits) -> int:
    if not bits.take():
        return bits.number((0, 8), (0, 10), (0, 12), (6, 1))
    depth = bits.number((0, 32), (0, 16), (0, 24), (6, 1))
    bits.take(4)  # of which the exponent has these
    return depth


def _is_plain_alpha(bits: _Bits) -> bool:
    if bits.take():
        return True
    kind, _ = bits.number(*_ENUM), _depth(bits)
    bits.number((0, 0), (0, 3), (0, 4), (3, 1))  # its subsampling
    bits.take(8 * bits.number((0, 0), (4, 0), (5, 16), (10, 48)))  # its name
    return kind == 0 and not bits.take()


def _colour(bits: _Bits) -> tuple[bool, bool]:
    """Pass over a colour encoding. Is it an ICC profile, and is it sRGB?"""
    if bits.take():
        return False, True
    has_profile, space = bits.take(), bits.number(*_ENUM)
    if has_profile:
        return True, False
    if space == _XYB:
        raise unsupported("XYB samples")
    codes = []
    for coordinates in (2,) if space == _GREY else (2, 6):  # the white point, and the primaries
        codes.append(bits.number(*_ENUM))
        for _ in range(coordinates * (codes[-1] == _CUSTOM)):
            bits.number(*_COORDINATE)
    curve = -bits.take(24) if bits.take() else bits.number(*_ENUM)
    bits.number(*_ENUM)  # the rendering intent
    return False, set(codes) == {1} and curve == _SRGB_CURVE
