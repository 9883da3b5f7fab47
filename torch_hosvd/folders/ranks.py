"""The processes that ``torchrun`` starts, and the device of each."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's place among ``count``."""

    rank: int = 0
    count: int = 1

    def share(self, items: list[T]) -> list[T]:
        """This rank's part of the first rank's list, so that all agree on what the list is."""
        box = [items]
        if self.count > 1:
            distributed.broadcast_object_list(box)
        return box[0][self.rank :: self.count]

    def gather(self, items: list[T]) -> list[T]:
        """The items of all ranks, once all have finished."""
        parts: list[Any] = [items] * self.count
        if self.count > 1:
            distributed.all_gather_object(parts, items)
        return [item for part in parts for item in part]


@contextmanager
def joined() -> Iterator[Ranks]:
    """Meet the other ranks, if there are any. Only names and results travel, so gloo serves."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    distributed.init_process_group("gloo", timeout=timedelta(days=7))  # shares may be uneven
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()


def choose_device(name: str) -> torch.device:
    """``auto`` is CUDA if there is one, and plain ``cuda`` is this rank's own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"--device {name} is not known. Choose cpu, cuda or cuda:N.") from error
    present = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": torch.mps.device_count()}
    if (device.index or 0) >= present.get(device.type, 0):
        raise ValueError(f"--device {name} is not available on this machine. Use --device cpu.")
    return device
