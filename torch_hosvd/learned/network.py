"""What ``LearnedHOSVD`` needs from its network, whatever the architecture."""

from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor, nn

from torch_hosvd.backends import Backend

#: The configuration that is stored with weights, as a JSON object.
#: "architecture" names the code that reads
#: the rest, and "steps" lists the settings of each step. The n-th preset runs the first n steps.
Plan = dict[str, Any]


class Network(nn.Module):
    """The base class of every architecture."""

    @property
    def takes_subspace(self) -> bool:
        """Whether many channels reach it as their subspace. Older weights keep their results."""
        return False

    @property
    def multiscale_steps(self) -> list[Any]:
        """The steps for ``multiscale.correct``, if it has any."""
        return []

    @property
    def first_step(self) -> "Network":
        """A quick version of itself, for the runs of ``splitting`` before the last."""
        return self

    @classmethod
    def from_plan(cls, plan: Plan) -> Self:
        """Build it with all parameters zero."""
        raise NotImplementedError

    @property
    def plan(self) -> Plan:
        """What :meth:`from_plan` would build it from."""
        raise NotImplementedError

    def forward(
        self,
        noisy: Tensor,
        backend: Backend,
        level: Tensor | None = None,
        features: Tensor | None = None,
    ) -> Tensor:
        """Denoise as ``Denoiser._denoise`` does.

        Mapped noise comes in parts that fit the memory, with a ``level`` for each channel and the
        ``features`` of ``conditioning.condition``.
        """
        raise NotImplementedError

    def pack(self) -> dict[str, Tensor]:
        """Its tensors as a weights file holds them."""
        raise NotImplementedError

    def unpack(self, tensors: Mapping[str, Tensor]) -> None:
        """Undo :meth:`pack`, passing over later steps. Raise ``KeyError`` for what does not fit."""
        raise NotImplementedError
