"""SOAP (Vyas et al., 2024): Adam, run in the HOSVD basis of each parameter's past gradients.

On networks this small it needs far fewer steps than Adam, and a step costs little more.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_hosvd import ops

MOMENTUM, MEMORY = 0.9, 0.99
REFRESH = 20  # steps between two decompositions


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
            mean = self.state.setdefault(f"{name}.{key}", torch.zeros_like(value))
            return mean.lerp_(value, 1 - keep)

        factors = []
        for mode in range(gradient.ndim):
            unfolding = ops.unfold(gradient, mode, batch_ndim=0)
            gram, key = (
                running(f"gram{mode}", unfolding @ unfolding.mT, MEMORY),
                f"{name}.factor{mode}",
            )
            if count % REFRESH == 0 or count < REFRESH or key not in self.state:
                vectors = torch.linalg.eigh(gram.double()).eigenvectors
                self.state[key] = vectors.to(gram.dtype).contiguous()
            factors.append(self.state[key])

        def transform(x: Tensor, matrices: list[Tensor]) -> Tensor:
            for matrix in matrices:  # each product moves its mode from the front to the back
                x = x.reshape(len(matrix), -1).mT @ matrix
            return x.view(gradient.shape)

        mean = transform(running("mean", gradient, MOMENTUM), factors) / (
            1 - MOMENTUM ** (count + 1)
        )
        energy = running("energy", transform(gradient, factors).square(), MEMORY)
        size = (energy / (1 - MEMORY ** (count + 1))).sqrt()
        return transform((mean / (size + 1e-10)).clamp(-2, 2), [factor.mT for factor in factors])
