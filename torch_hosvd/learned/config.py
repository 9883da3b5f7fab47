"""The settings of the network's steps, which are stored with its weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_hosvd.learned.refiner import RefinerConfig

#: The fields that stored plans have other keys for.
_KEYS = {"multiscale_steps": "blotches", "multiscale_refiner": "blotch_refiner"}


class Prior(NamedTuple):
    """The strength of the priors on a group's channel factor and on its spatial factors."""

    channel: float
    space: float


class StepConfig(NamedTuple):
    """One step's part of a network's plan. Pickles hold the fields by position: add new ones last.

    Attributes:
        patch_size: With the next five, the settings of its ``Stage`` and its ``Nearest`` grouping.
        prior: A :class:`Prior`'s values.
        refiner: A ``RefinerConfig``'s values.
        stacks: Whether it has weights that adapt it to stacks.
        multiscale_steps: The steps like it that it holds for the multiscale pass, if it is the first.
        multiscale_refiner: Their refiners' config, if they also read the noisy image.
    """

    patch_size: int
    group_size: int
    radius: int
    stride: int
    shift: int
    matched_channels: int
    prior: Sequence[float]
    refiner: Sequence[int]
    stacks: bool = False
    multiscale_steps: int = 0
    multiscale_refiner: Sequence[int] = ()

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "StepConfig":
        """Undo :meth:`stored`."""
        fields = {key: field for field, key in _KEYS.items()}
        return cls(**{fields.get(key, key): value for key, value in stored.items()})

    def stored(self) -> dict[str, Any]:
        """Its fields as JSON values, but for the optional ones that are not in use."""
        return {
            _KEYS.get(field, field): list(value) if isinstance(value, tuple) else value
            for field, value in self._asdict().items()
            if value or field not in self._field_defaults
        }


#: The steps of a network that is trained from scratch.
STEPS = (
    StepConfig(
        patch_size=8, group_size=12, radius=9, stride=6, shift=0, matched_channels=1,
        prior=Prior(channel=300.0, space=7.0),
        refiner=RefinerConfig(fine=32, middle=48, coarse=64, blocks=1),
    ),
    StepConfig(
        patch_size=7, group_size=24, radius=19, stride=6, shift=3, matched_channels=2,
        prior=Prior(channel=20.0, space=0.3),
        refiner=RefinerConfig(fine=48, middle=64, coarse=96, blocks=4, middle_blocks=1, fine_blocks=1),
    ),
    StepConfig(
        patch_size=6, group_size=32, radius=27, stride=4, shift=1, matched_channels=3,
        prior=Prior(channel=20.0, space=0.3),
        refiner=RefinerConfig(fine=48, middle=64, coarse=96, blocks=5, middle_blocks=2, fine_blocks=3),
    ),
)  # fmt: skip
