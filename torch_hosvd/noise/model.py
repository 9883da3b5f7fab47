"""What is known about an image's noise."""

import dataclasses
import json
import math
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.noise.psd import resampled, strongest_correlation, symmetric
from torch_hosvd.noise.stored import StoredMap
from torch_hosvd.ops.checks import check_choice

FORMAT_VERSION = (
    3  # a model is written in the lowest version that holds it: 2 has maps, and 3 has PSDs
)
KINDS = ("white", "poisson", "correlated", "camera")
STATED_SIDE = 64  # a stated PSD is exact, and so is kept more finely than a measured one
Row = Sequence[float]


@dataclass(frozen=True)
class NoiseModel:
    """A description of noise, in the units of the data, as :func:`estimate_noise` returns it.

    A measured model holds a map, which is what denoising reads; its other fields put that into words
    and classical parameters. A model that you write or change yourself has no map, and they count.

    Attributes:
        kind: ``"white"``; ``"poisson"``, white with a variance that rises in line with the value;
            ``"correlated"``, Gaussian with a spatial spectrum; or ``"camera"``, as it is left by
            demosaicing, smoothing and compression.
        covariance: ``C × C``, between the channels at a typical brightness. For a camera without a
            ``spectrum``, it is that of the white noise which is as strong at low frequencies.
        gain: For ``"poisson"``, each channel's variance is ``gain·x + floor``.
        floor: See ``gain``.
        brightness: Rising values of the mean over channels, if the noise's strength follows it.
        level: The deviation at each ``brightness``, relative to that of ``covariance``.
        spectrum: Relative power on a square grid of frequencies from zero to Nyquist, if not flat.
        map: The deviation by place, brightness, channel, scale and direction. Its layout is internal.
        psd: Relative power on a square grid of all frequencies, in the order of ``numpy.fft.fft2``, if
            the noise has a direction. It counts in place of ``spectrum``, which cannot hold one.
    """

    kind: str
    covariance: Sequence[Row]
    gain: Row = ()
    floor: Row = ()
    brightness: Row = ()
    level: Row = ()
    spectrum: Sequence[Row] = ()
    map: StoredMap | None = dataclasses.field(default=None, repr=False)
    psd: Sequence[Row] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        for name in ("covariance", "spectrum", "psd"):
            rows = tuple(tuple(float(v) + 0.0 for v in row) for row in getattr(self, name))
            if any(len(row) != len(rows) or not all(map(math.isfinite, row)) for row in rows):
                raise ValueError(
                    f"{name}={str(rows)[:80]} must be a square matrix of finite numbers."
                )
            object.__setattr__(self, name, rows)
        for name in ("gain", "floor", "brightness", "level"):
            row = tuple(float(v) + 0.0 for v in getattr(self, name))
            if not all(map(math.isfinite, row)):
                raise ValueError(f"{name}={row} must hold finite numbers.")
            object.__setattr__(self, name, row)
        if not self.covariance or any(row[c] < 0 for c, row in enumerate(self.covariance)):
            raise ValueError(
                f"covariance={self.covariance} needs a variance of 0 or more for each channel."
            )
        if self.psd and not 0 <= min(map(min, self.psd)) < sum(map(sum, self.psd)):
            raise ValueError("psd must hold powers of 0 or more, and not only zeros.")
        if self.kind == "poisson" and not len(self.gain) == len(self.floor) == self.channels:
            raise ValueError(
                f"gain={self.gain} and floor={self.floor} need one number per channel."
            )
        if len(self.brightness) != len(self.level):
            raise ValueError(
                f"level={self.level} needs one number per brightness={self.brightness}."
            )
        stored = StoredMap(**self.map) if isinstance(self.map, dict) else self.map
        if not isinstance(stored, StoredMap | None):
            raise TypeError("map must come from estimate_noise(). Leave it out.")
        current = stored is not None and stored.description == self._checksum()
        if stored is not None and current and len(stored.unit) != self.channels:
            raise ValueError(f"The map has {len(stored.unit)} channels, and not {self.channels}.")
        if stored is not None and not current:
            warnings.warn(
                "This NoiseModel was changed after it was measured, so its map is dropped, and only "
                "its other fields count. Set map=None if you mean that. To scale the noise and keep "
                "the map, give denoise() a strength.",
                stacklevel=3,
            )
        object.__setattr__(self, "map", stored if current else None)

    @classmethod
    def from_kernel(cls, kernel: Any) -> "NoiseModel":
        """Unit white noise, convolved with a 2-D ``kernel`` in the units of the data.

        The model serves any number of channels, each with such noise of its own.

        Example:
            >>> NoiseModel.from_kernel([[3, 4]]).sigma  # two neighbours in a row share noise
            5.0
        """
        taps = _as_matrix("kernel", kernel)
        side = max(2 * STATED_SIDE, *(2 * n for n in taps.shape))
        return cls._with_psd(
            float(taps.square().sum()), torch.fft.fft2(taps, (side, side)).abs().square()
        )

    @classmethod
    def from_psd(cls, psd: Any) -> "NoiseModel":
        """Gaussian noise with a 2-D power spectral density, for any number of channels.

        Args:
            psd: A grid of any size, in the order of ``numpy.fft.fft2``: with zero frequency first, and
                not shifted to the middle. Its mean is the variance of a pixel, as it is for
                ``abs(fft2(kernel, shape))**2`` and for ``abs(fft2(noise))**2 / noise.size``.
        """
        power = _as_matrix("psd", psd)
        if power.min() < 0:
            raise ValueError(
                f"psd holds a negative power, {power.min():g}. Pass the squared magnitudes."
            )
        variance = float(power.mean())
        for dim, length in enumerate(power.shape):
            if (
                length < STATED_SIDE
            ):  # interpolate as a short kernel would: by zeros in the correlation
                lags = (torch.fft.fftfreq(length, device="cpu") * length).round().long()
                correlation = torch.fft.ifft(power, dim=dim).movedim(dim, 0)
                padded = correlation.new_zeros(STATED_SIDE, correlation.shape[1]).index_put_(
                    (lags,), correlation
                )
                power = torch.fft.fft(padded.movedim(0, dim), dim=dim).real.relu()
        return cls._with_psd(variance, power)

    def cropped(self, region: tuple[slice, slice], shape: tuple[int, int]) -> "NoiseModel":
        """The model for a part of the frame. A map is stretched over any image that it is applied to.

        Args:
            region: The slices ``(rows, columns)`` of that part.
            shape: The height and the width of the whole frame.

        Example:
            >>> NoiseModel("white", [[4.0]]).cropped(np.s_[:64, 32:], (256, 256)).sigma
            2.0
        """
        if len(shape) != 2 or len(region) != 2 or not all(isinstance(s, slice) for s in region):
            raise TypeError(
                f"region={region!r} must be two slices, such as numpy.s_[:64, -96:], and "
                f"shape={shape!r} the frame's height and width."
            )
        spans = [range(length)[part] for part, length in zip(region, shape, strict=True)]
        if not all(span and span.step == 1 for span in spans):
            raise ValueError(
                f"region={region!r} is empty in a frame of {shape}, or has a step. Choose an area in it."
            )
        if self.map is None or tuple(map(len, spans)) == tuple(shape):
            return self
        return self._with_map(self.map.tensors().cropped(spans, shape))

    @classmethod
    def _with_psd(cls, variance: float, power: Tensor) -> "NoiseModel":
        power = symmetric(resampled(power / power.max(), STATED_SIDE))
        return cls("correlated", [[variance]], psd=few_digits(power / power.mean()))

    @classmethod
    def _white(cls, sigma: float, channels: int) -> "NoiseModel":
        rows = range(channels)
        return cls("white", [[sigma**2 * (c == d) for d in rows] for c in rows])

    def _with_map(self, noise: NoiseMap) -> "NoiseModel":
        return dataclasses.replace(self, map=StoredMap.of(noise, self._checksum()))

    def _is_plain(self) -> bool:
        """Whether ``sigma`` says all that there is to say."""
        first, rows = self.covariance[0][0], range(self.channels)
        return self == NoiseModel("white", [[first * (c == d) for d in rows] for c in rows])

    def _description(self) -> dict[str, object]:
        """Its fields but for the map. An empty ``psd`` is left out, so that older checksums still fit."""
        names = [f.name for f in dataclasses.fields(self) if f.name not in ("map", "psd")]
        return {name: getattr(self, name) for name in names + ["psd"] * bool(self.psd)}

    def _checksum(self) -> int:
        return zlib.crc32(json.dumps(self._description()).encode())

    @property
    def channels(self) -> int:
        """How many channels it describes."""
        return len(self.covariance)

    @property
    def sigma(self) -> float:
        """One number for its strength: the root mean square of the channels' deviations."""
        return math.sqrt(sum(row[c] for c, row in enumerate(self.covariance)) / self.channels)

    def to_json(self) -> str:
        """The model as versioned JSON, for :meth:`from_json`."""
        fields = self._description()
        if self.map is not None:
            fields["map"] = {k: v for k, v in vars(self.map).items() if v is not None}
        has_psd = self.psd or (self.map and self.map.spectrum)
        return json.dumps({"version": 3 if has_psd else 2 if self.map else 1} | fields)

    @classmethod
    def from_json(cls, text: str | bytes) -> "NoiseModel":
        """Read what :meth:`to_json` wrote."""
        try:
            fields = dict(
                json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
            )
            version = fields.pop("version")
            fields.pop("planes", None)  # the command adds models of a video's luma and chroma
            if version <= FORMAT_VERSION:
                return cls(**fields)
        except (KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
            cause = f"{type(error).__name__}: {str(error)[:120]}"
            raise ValueError(f"This is not a noise model ({cause}). Measure it again.") from error
        raise ValueError(
            f"This noise model has format version {version}, newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade torch-hosvd."
        )

    def __str__(self) -> str:
        def listed(values: Row) -> str:
            return ", ".join(f"{value:.3g}" for value in values)

        parts = [f"{self.kind} noise, sigma {self.sigma:.3g}"]
        sigmas = tuple(math.sqrt(row[c]) for c, row in enumerate(self.covariance))
        if len(set(sigmas)) > 1:
            parts.append(f"by channel {listed(sigmas)}")
        pairs = [(c, d) for c in range(self.channels) for d in range(c) if sigmas[c] * sigmas[d]]
        shared = [self.covariance[c][d] / (sigmas[c] * sigmas[d]) for c, d in pairs]
        if any(shared):
            parts.append(f"correlation between channels {sum(shared) / len(shared):.2f}")
        if self.gain:
            parts.append(
                f"variance gain·x + floor, gain {listed(self.gain)}, floor {listed(self.floor)}"
            )
        if self.level:
            parts.append(f"{min(self.level):.2f} to {max(self.level):.2f} times that by brightness")
        if self.psd:
            correlation, degrees = strongest_correlation(
                torch.tensor(self.psd, dtype=torch.float64, device="cpu")
            )
            parts.append(
                f"neighbours correlate by up to {correlation:.2f}, most along {degrees:.0f}°"
            )
        elif self.spectrum:
            fall = self.spectrum[0][0] / self.spectrum[-1][-1]
            parts.append(f"power falls {fall:.3g}-fold from low to high frequencies")
        return "; ".join(parts)


def few_digits(power: Tensor) -> list[list[float]]:
    """A spectrum for ``psd``, in no more digits than matter."""
    return [[float(f"{value:.4g}") for value in row] for row in power.tolist()]


def _as_matrix(name: str, value: Any) -> Tensor:
    try:
        array = np.asarray(value.detach().cpu().tolist() if isinstance(value, Tensor) else value)
    except ValueError as error:
        raise ValueError(f"{name} must be a 2-D array, with rows of one length.") from error
    if array.dtype.kind not in "iuf" or array.ndim != 2:
        raise ValueError(
            f"{name} has dtype {array.dtype} and shape {array.shape}, but must be a 2-D array of real "
            "numbers. For one that runs along the rows alone, pass [values]."
        )
    if not (np.isfinite(array).all() and array.any()):
        raise ValueError(f"{name} must hold finite numbers, and not only zeros.")
    return torch.from_numpy(array.astype(np.float64, order="C"))
