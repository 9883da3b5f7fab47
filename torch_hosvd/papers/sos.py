"""SOS boosting: strengthen, operate, subtract."""

from torch import Tensor

from torch_hosvd.core.denoiser import Denoiser, check_denoiser
from torch_hosvd.ops.checks import check_integer, check_positive


class SOSBoosting(Denoiser):
    """Add the last result to the noisy image, denoise the sum, and take the result off again.

    The method of Romano and Elad (SIAM J. Imaging Sciences 2015): ``x ← f(y + ρx) − ρx``. It helps
    methods that blur, and does little or harm to the strong ones.

    Args:
        denoiser: Any ``denoiser(x, sigma)`` that assumes no value range.
        rounds: How often to call it. One round is the denoiser alone.
        emphasis: ``ρ``, how much of the last result is added.

    References:
        - Romano and Elad (2015), https://doi.org/10.1137/140990978
    """

    _takes_sigma_map = True
    _is_wrapper = True

    def __init__(self, denoiser: Denoiser, rounds: int = 3, emphasis: float = 0.2) -> None:
        super().__init__()
        check_denoiser(denoiser)
        check_integer("rounds", rounds)
        check_positive("emphasis", emphasis, or_zero=True)
        self.denoiser = denoiser
        self.rounds = rounds
        self.emphasis = emphasis

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        sigma = 1.0 if level is None else level
        result = self.denoiser(noisy, sigma)
        for _ in range(self.rounds - 1):
            result = self.denoiser(noisy + self.emphasis * result, sigma) - self.emphasis * result
        return result
