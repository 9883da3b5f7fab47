"""SOAP (Vyas et al., 2024): Adam, run in the HOSVD basis of each parameter's past gradients.

On networks this small it needs far fewer steps than Adam, and a step costs little more.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_hosvd import ops

MOMENTUM, MEMORY = 0.9, 0.99
GLANCE, REFRESH = 4, 40  # steps between two updates of the Gram matrices, and two decompositions


class Soap:
    """An optimiser whose whole ``state`` is a flat dict of tensors, ready for a checkpoint."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self.state: dict[str, Tensor] = {}

    @torch.no_grad()
    def step(self, rate: float, count: int) -> None:
        """Take the ``count``-th step, from 0, and clear the gradients."""
        for index, parameter in enumerate(self.parameters):
            if parameter.grad is not None:
                gradient = parameter.grad.flatten(2) if parameter.ndim > 3 else parameter.grad
                update = self._update(str(index), gradient, count)
                parameter.sub_(update.reshape(parameter.shape), alpha=rate)
                parameter.grad = None

    def _update(self, name: str, gradient: Tensor, count: int) -> Tensor:
        def running(key: str, value: Tensor, keep: float) -> Tensor:
            if f"{name}.{key}" not in self.state:
                self.state[f"{name}.{key}"] = torch.zeros_like(
                    value, memory_format=torch.contiguous_format
                )
            return self.state[f"{name}.{key}"].lerp_(value, 1 - keep)

        def transform(x: Tensor, matrices: list[Tensor]) -> Tensor:
            for matrix in matrices:  # each product moves its mode from the front to the back
                x = x.reshape(len(matrix), -1).mT @ matrix
            return x.view(gradient.shape)

        keys, young = [f"{name}.factor{mode}" for mode in range(gradient.ndim)], count < 2 * REFRESH
        if young or count % GLANCE == 0:
            unfoldings = (ops.unfold(gradient, mode, batch_ndim=0) for mode in range(gradient.ndim))
            keep = MEMORY if young else MEMORY**GLANCE
            grams = [running(f"gram{mode}", u @ u.mT, keep) for mode, u in enumerate(unfoldings)]
            if count < 10 or count % (GLANCE if young else REFRESH) == 0:
                for key, gram in zip(keys, grams, strict=True):
                    self.state[key] = (
                        torch.linalg.eigh(gram.double())[1].to(gram.dtype).contiguous()
                    )

        factors = [self.state[key] for key in keys]
        mean = transform(running("mean", gradient, MOMENTUM), factors)
        energy = running("energy", transform(gradient, factors).square(), MEMORY)
        mean, size = (
            mean / (1 - MOMENTUM ** (count + 1)),
            (energy / (1 - MEMORY ** (count + 1))).sqrt_(),
        )
        return transform(
            mean.div_(size.add_(1e-10)).clamp_(-2, 2), [factor.mT for factor in factors]
        )
