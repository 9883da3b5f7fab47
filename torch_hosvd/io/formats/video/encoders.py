"""The ways to encode a video's frames, from the most faithful to the least."""

import os
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import av
from av.codec.context import Flags

from torch_hosvd.io.formats.video.containers import Container
from torch_hosvd.io.formats.video.planes import FULL_RANGE, LIMITED_RANGE, PixelFormat
from torch_hosvd.io.formats.video.source import Video

_DEFAULT_QUALITY = 95
_LAMBDA = 118  # the units of "global_quality" in one step of the quantiser
_BT709, _IDENTITY = 1, 0  # matrices
#: The encoders of a codec, where they do not have its name.
_ENCODERS = {
    "h264": ("libx264", "libx264rgb"), "hevc": ("libx265",), "vp8": ("libvpx",),
    "vp9": ("libvpx-vp9",), "av1": ("libsvtav1",), "prores": ("prores_ks",), "flv1": ("flv",),
    "msmpeg4v3": ("msmpeg4",),
}  # fmt: skip
#: Encoders that lose much of a picture at any setting.
_POOR_ENCODERS = {"cinepak", "cljr", "msvideo1", "roqvideo", "rpza", "snow", "svq1"}
#: Encoders that code interlaced frames as such only if they are asked to.
_FIELD_ENCODERS = {"libx264", "libx264rgb", "mpeg2video", "mpeg4", "prores_ks", "dnxhd"}
_PRORES_PROFILES = {"Proxy": "0", "LT": "1", "Standard": "2", "HQ": "3", "4444": "4", "XQ": "5"}
#: The megabits a second by which FFmpeg's encoder selects each compression ID of DNxHD.
_DNXHD_RATES = {
    1235: 175, 1237: 115, 1238: 175, 1241: 185, 1242: 120, 1243: 185, 1244: 120, 1250: 90,
    1251: 90, 1252: 60, 1253: 36, 1256: 350, 1258: 42, 1259: 63, 1260: 80,
}  # fmt: skip


@dataclass(frozen=True)
class Encoding:
    """An encoder by FFmpeg's name, with all that it is told."""

    encoder: str
    pixel_format: PixelFormat
    colour_tags: dict[str, int]
    options: dict[str, str]

    def configure(self, context: Any, video: Video) -> None:
        """Set up an encoder that takes the frames' numbers as their timestamps."""
        if self.encoder == "libsvtav1":
            os.environ.setdefault("SVT_LOG", "0")  # its only way to be told not to print a banner
        context.width, context.height = video.width, video.height
        context.framerate, context.time_base = video.timeline.rate, 1 / video.timeline.rate
        context.pix_fmt, context.bit_rate = self.pixel_format.name, 0
        context.options = dict(self.options)
        if video.pixel_aspect_ratio:
            context.sample_aspect_ratio = video.pixel_aspect_ratio
        if video.is_interlaced and self.encoder in _FIELD_ENCODERS:
            context.flags |= Flags.interlaced_dct | Flags.interlaced_me
        self.tag(context)

    def tag(self, target: Any) -> None:
        """Give the colour tags to a frame or an encoder."""
        for attribute, code in self.colour_tags.items():
            setattr(target, attribute, code)


def candidates(video: Video, container: Container, quality: int | None) -> list[Encoding]:
    """Every encoding worth a trial. Alpha, chroma and depth count for more than keeping the codec."""
    original = video.pixel_format
    same_codec = () if video.codec in _POOR_ENCODERS else _ENCODERS.get(video.codec, (video.codec,))
    is_lossless = video.is_lossless and quality is None
    if video.codec == "mjpeg" and is_lossless:
        same_codec = ("ljpeg",)
    encoders = (*same_codec, *container.lossless_encoders * is_lossless, *container.video_encoders)

    def cost(choice: tuple[str, PixelFormat]) -> tuple[int, ...]:
        encoder, new = choice
        coarser = [a > b for a, b in zip(new.subsampling, original.subsampling, strict=True)]
        return (
            original.has_alpha and not new.has_alpha,
            sum(coarser) * (original.model != "grey"),
            original.bits > 8 and new.bits == 8,
            encoder not in same_codec,
            is_lossless and (new.model != original.model or new.bits < original.bits),
            encoder not in same_codec and encoders.index(encoder),
            max(original.bits - new.bits, 0),
            new.model != original.model,
            new.full_range != original.full_range,
            new.has_alpha != original.has_alpha,
            new.subsampling != (original.subsampling if original.model != "grey" else (2, 2)),
            new.bits,
            new.name != original.name,
        )

    choices = [
        (encoder, pixel_format)
        for encoder in dict.fromkeys(encoders)
        for pixel_format in _pixel_formats(encoder, original)
    ]
    # Reordered frames need a timestamp for decoding too, which AVI lacks and uneven times upset.
    in_order = {"bf": "0"} if container.muxer == "avi" or not video.timeline.is_steady else {}
    return [
        Encoding(
            encoder,
            pixel_format,
            _colour_tags(video, pixel_format),
            in_order | _options(encoder, pixel_format, video, quality),
        )
        for encoder, pixel_format in sorted(choices, key=cost)
    ]


def _pixel_formats(encoder: str, original: PixelFormat) -> list[PixelFormat]:
    """Those that an encoder takes. Some codecs cannot say that YUV has the full range."""
    formats = []
    with suppress(ValueError):  # this build of FFmpeg has no such encoder
        formats = list(av.Codec(encoder, "w").video_formats or ()) or [
            av.VideoFormat(name) for name in (original.name, original.unpacked_name, "bgr24")
        ]
    matrix = original.matrix if original.model == "YUV" else _BT709
    pixel_formats = dict.fromkeys(
        PixelFormat.named(format.name, full_range, matrix, original.is_interlaced)
        for format in formats
        for full_range in (original.full_range and original.model != "RGB", False)
        if not format.has_palette and format.components[0].bits >= 8
    )
    return [
        new
        for new in pixel_formats
        if not new.is_converted and (new.model != "grey" or original.model == "grey")
    ]


def _colour_tags(video: Video, new: PixelFormat) -> dict[str, int]:
    tags, old = dict(video.colour_tags), video.pixel_format
    if new.model != old.model:
        tags["colorspace"] = new.matrix if new.model == "YUV" else _IDENTITY
    if new.model != old.model or new.full_range != old.full_range:
        tags["color_range"] = FULL_RANGE if new.full_range else LIMITED_RANGE
    return tags


def _options(
    encoder: str, pixel_format: PixelFormat, video: Video, quality: int | None
) -> dict[str, str]:
    """An encoder's options for a quality from 1 to 100. Lossless encoders ignore it."""
    is_lossless = video.is_lossless and quality is None
    loss = 100 - (quality or _DEFAULT_QUALITY)
    crf, quantiser = str(round(10 + 0.41 * loss)), str(max(1, round(0.31 * loss)))
    match encoder:
        case "libx264" | "libx264rgb":
            parameters = _light_levels(video, "mastering-display", "cll")
            if pixel_format.model != "grey" and pixel_format.subsampling == (1, 1):
                parameters.append("chroma-qp-offset=-6")  # undoes what x264 adds for 4:4:4
            rate = {"qp": "0"} if is_lossless else {"crf": crf}
            return rate | {"x264-params": ":".join(parameters)}
        case "libx265":
            parameters = ["log-level=none", *_light_levels(video, "master-display", "max-cll")]
            parameters += ["lossless=1"] * is_lossless
            return {"crf": crf, "a53cc": "1", "x265-params": ":".join(parameters)}
        case "libvpx":  # its bit rate is a ceiling, and it cannot have both alpha and hidden frames
            return {"crf": crf, "b": "1G", "auto-alt-ref": "0"}
        case "libvpx-vp9":
            return {"lossless": "1"} if is_lossless else {"crf": crf}
        case "libsvtav1":
            return {"crf": crf}
        case "prores_ks":
            default = "HQ" if pixel_format.subsampling != (1, 1) else "4444"
            profile = video.profile if video.codec == "prores" else None
            return {"profile": _PRORES_PROFILES.get(profile or "", _PRORES_PROFILES[default])}
        case "dnxhd":
            if rate_in_megabits := _DNXHD_RATES.get(int.from_bytes(video.first_packet[40:44])):
                return {"b": f"{rate_in_megabits}M"}
            return {"profile": (video.profile or "DNXHR HQ").lower().replace(" ", "_")}
        case "jpeg2000":
            return {"pred": "dwt53"}  # the reversible wavelet
        case _:  # "unofficial" allows JPEG in limited range, and MPEG at any rate
            fixed = {
                "qmin": quantiser,
                "qmax": quantiser,
                "global_quality": str(_LAMBDA * int(quantiser)),
            }
            return fixed | {"strict": "unofficial"}


def _light_levels(video: Video, display_key: str, content_key: str) -> list[str]:
    """HDR10's static metadata as parameters of x264 or x265."""
    parameters = []
    if display := video.side_data.get("MASTERING_DISPLAY_METADATA"):
        *terms, has_primaries, has_luminance = struct.unpack_from("22i", display)
        if has_primaries and has_luminance:
            values = [a / (b or 1) for a, b in zip(terms[::2], terms[1::2], strict=True)]
            red, green, blue, white = (
                f"({round(50000 * values[n])},{round(50000 * values[n + 1])})" for n in (0, 2, 4, 6)
            )
            luminance = f"({round(10000 * values[9])},{round(10000 * values[8])})"
            parameters.append(f"{display_key}=G{green}B{blue}R{red}WP{white}L{luminance}")
    if content := video.side_data.get("CONTENT_LIGHT_LEVEL"):
        brightest_pixel, brightest_frame = struct.unpack_from("2I", content)
        parameters.append(f"{content_key}={brightest_pixel},{brightest_frame}")
    return parameters
