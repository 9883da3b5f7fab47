"""The processes that ``torchrun`` starts, and the device of each."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")
JOIN_TIMEOUT = timedelta(minutes=5)


@dataclass(frozen=True)
class Ranks:
    """This process's rank among ``count`` processes."""

    rank: int = 0
    count: int = 1
    gather_group: Any = (
        None  # a process group with a long timeout, for waiting on another rank's work
    )

    def share(self, items: list[T]) -> list[T]:
        """This rank's part of the first rank's list, so that all agree on what the list is."""
        box = [items]
        if self.count > 1:
            distributed.broadcast_object_list(box, group=self.gather_group)
        return box[0][self.rank :: self.count]

    def gather(self, items: list[T]) -> list[T]:
        """The items of all ranks, once all have finished."""
        parts: list[Any] = [items] * self.count
        if self.count > 1:
            distributed.all_gather_object(parts, items, self.gather_group)
        return [item for part in parts for item in part]


@contextmanager
def joined() -> Iterator[Ranks]:
    """Join the process group, if there is one. Only names and results are sent, so gloo will do."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    try:
        distributed.init_process_group("gloo", timeout=JOIN_TIMEOUT)
    except RuntimeError as error:
        raise RuntimeError(
            f"The {os.environ['WORLD_SIZE']} ranks did not meet, which they must within "
            f"{JOIN_TIMEOUT.total_seconds():g} seconds. See whether each has started, and why not. "
            f"({error})"
        ) from error
    try:
        # Shares may be very uneven. A rank that dies closes its connection, which ends the wait.
        gather_group = distributed.new_group(timeout=timedelta(days=7))
        yield Ranks(distributed.get_rank(), distributed.get_world_size(), gather_group)
    finally:
        distributed.destroy_process_group()


def choose_device(name: str) -> torch.device:
    """``auto`` is CUDA if there is one that works, and plain ``cuda`` is this rank's own GPU."""
    if name == "auto":
        device = choose_device("cuda" if torch.cuda.is_available() else "cpu")
        try:
            _try_out(device)
        except RuntimeError as error:
            reason = str(error).strip().partition("\n")[0]
            warnings.warn(
                f"{device} does not work, so the CPU is used: {reason} `torch-hosvd doctor` says "
                "more, and --device cpu skips this check.",
                stacklevel=2,
            )
            return torch.device("cpu")
        return device
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    device = torch.device(name)
    present = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": torch.mps.device_count()}
    if (device.index or 0) >= present.get(device.type, 0):
        raise ValueError(f"--device {name} is not available on this machine. Use --device cpu.")
    return device


def _try_out(device: torch.device) -> None:
    """A GPU that is full, taken, or too old or new for this torch still counts as available."""
    if device.type == "cuda":
        x = torch.ones(1, 1, 8, 8, device=device)
        torch.conv2d(x @ x, x).item()
