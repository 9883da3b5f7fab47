"""What passes between the pipeline's steps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_hosvd.noise.estimate import NoiseEstimate


class Input(NamedTuple):
    """Images as the user holds them.

    Attributes:
        image: A tensor, an array or a PIL image: see ``denoise()``.
        sigma: Likewise.
        channel_axis: Likewise.
        mask: Booleans of the image's shape, true where there is no data.
        stack_axis: ``"T"`` or ``"Z"`` if the images of the batch are frames of one stack.
        is_series: Whether the channels are volumes that the user gave as a series.
    """

    image: Any
    sigma: Any = None
    channel_axis: int | None = None
    mask: Tensor | None = None
    stack_axis: str = ""
    is_series: bool = False


class Frames(NamedTuple):
    """Images as the transforms and the methods take them.

    Attributes:
        pixels: Floating ``(B, C, H, W)``, perhaps a view of the user's own memory.
        noise: Their noise, if it was given.
        missing: ``(B, C, H, W)``, true where there is no data, if there is any such place.
        stack_axis: See :class:`Input`.
    """

    pixels: Tensor
    noise: NoiseEstimate | None = None
    missing: Tensor | None = None
    stack_axis: str = ""

    @property
    def sigma(self) -> Tensor | None:
        """The given sigma, if it is a tensor, and so must follow the pixels through a transform."""
        return self.noise.sigma if self.noise and isinstance(self.noise.sigma, Tensor) else None

    def with_sigma(self, sigma: Tensor) -> "Frames":
        """The frames with another :attr:`sigma`."""
        assert self.noise is not None
        return self._replace(noise=self.noise._replace(sigma=sigma))

    def channel(self, index: int) -> "Frames":
        """One of the channels."""
        pixels, missing, sigma = (
            x if x is None or x.shape[1] == 1 else x.narrow(1, index, 1)
            for x in (self.pixels, self.missing, self.sigma)
        )
        assert pixels is not None
        chosen = self._replace(pixels=pixels, missing=missing)
        return chosen if sigma is None else chosen.with_sigma(sigma)

    def select(self, images: Sequence[int] | slice) -> "Frames":
        """Some of the images, which hold no missing data."""
        chosen = self._replace(pixels=self.pixels[images])
        return chosen if self.sigma is None else chosen.with_sigma(self.sigma[images])


class Report(NamedTuple):
    """One image's noise, as measured or given, and what its user should be warned of."""

    sigma: float
    kind: str = "white"
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.kind} noise, sigma {self.sigma:.3g}"


class Result(NamedTuple):
    """Denoised images, and a report on each if the pipeline diagnoses."""

    image: Any
    reports: list[Report]


#: What a transform returns: one or more batches, and the function that takes their results to the
#: result for its own input. None stands for a transform that does not apply.
Prepared = tuple[list[Frames], Callable[[list[Result]], Result]]
Transform = Callable[[Frames], Prepared | None]
