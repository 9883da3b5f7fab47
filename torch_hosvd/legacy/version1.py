"""Version 1 of the learned method's stored forms, none of which carried its plan."""

from collections.abc import Iterable
from typing import Any

_FIELDS = "patch_size group_size radius stride shift matched_channels prior refiner"
_STEPS = (
    (8, 16, 11, 5, 0, 1, [300.0, 7.0], [16, 32, 1]),
    (7, 24, 19, 5, 2, 3, [3.0, 0.3], [32, 48, 2]),
    (6, 32, 27, 4, 1, 3, [3.0, 0.3], [48, 64, 3]),
)


def plan(steps: int = len(_STEPS)) -> dict[str, Any]:
    """The plan of all version 1 weights, up to that many steps."""
    settings = [dict(zip(_FIELDS.split(), step, strict=True)) for step in _STEPS[:steps]]
    return {"architecture": "v1", "steps": settings}


def plan_of(names: Iterable[str], prefix: str = "") -> dict[str, Any]:
    """The plan of a file or a state_dict whose tensors are named ``{prefix}{step}.…``."""
    relative_names = (name.removeprefix(prefix) for name in names if name.startswith(prefix))
    return plan(1 + max((int(name.partition(".")[0]) for name in relative_names), default=0))
