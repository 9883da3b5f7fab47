"""What the user has chosen."""

from dataclasses import dataclass
from typing import Any

from torch_hosvd.names import check_axes


@dataclass(frozen=True)
class Settings:
    """The arguments of ``denoise()`` that have these names, and two more.

    Attributes:
        region: The rows and columns of a flat area, if the noise is to be measured there.
        unrounded: Whether the result for integers is to be ``float32``.
    """

    axes: str
    preset: str = "balanced"
    strength: float = 1.0
    grain: float = 0.0
    despeckle: bool = False
    destripe: bool = False
    nodata: float | None = None
    region: tuple[range, range] | None = None
    unrounded: bool = False

    @property
    def letters(self) -> str:
        """The axes, each as one of ``TZBCYX``."""
        return check_axes(self.axes)

    def check(self, shape: tuple[int, ...], rgb: bool) -> None:
        """Raise a ``ValueError`` unless they suit a layer's data."""
        if len(letters := self.letters) != len(shape):
            raise ValueError(
                f"The axes {self.axes} do not fit the layer's shape, {' × '.join(map(str, shape))}. "
                "Give one letter for each of those lengths."
            )
        if rgb and letters[-1] != "C":
            raise ValueError(
                f"The layer is in colour, so its axes must end in S, unlike {self.axes}."
            )
        if self.region and any(a == "B" and n > 1 for a, n in zip(letters, shape, strict=True)):
            raise ValueError(
                f"A flat area serves one image or stack, but the axes {self.axes} name unrelated "
                "images. Name that axis T or Z, or do without the flat area."
            )

    def for_denoise(self) -> dict[str, Any]:
        """The keywords of ``denoise()`` that differ from its defaults."""
        return self._changed("preset", "strength", "grain") | self._for_both()

    def for_estimate(self) -> dict[str, Any]:
        """Those of ``estimate_noise()``."""
        if self.region is None:
            return self._for_both()
        return self._for_both() | {"region": tuple(slice(s.start, s.stop) for s in self.region)}

    def _for_both(self) -> dict[str, Any]:
        return {"axes": self.axes} | self._changed("despeckle", "destripe", "nodata")

    def _changed(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if value != getattr(Settings, name)}
