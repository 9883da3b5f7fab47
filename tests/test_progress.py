import numpy as np
import pytest

from torch_hosvd import denoise


def noise(*shape):
    return np.random.default_rng(0).normal(100, 10, shape).astype(np.float32)


@pytest.mark.parametrize(("shape", "axes"), [((64, 64), None), ((3, 4, 32, 32), "BTYX")])
def test_shares_rise_from_0_to_1_and_change_no_result(shape, axes):
    shares = []
    result = denoise(noise(*shape), axes=axes, progress=shares.append)
    assert np.array_equal(result, denoise(noise(*shape), axes=axes))
    assert (shares[0], shares[-1]) == (0, 1)
    assert shares == sorted(shares)
    assert np.diff(shares).max() <= 0.5


def test_an_exception_stops_the_call_and_the_next_one_is_not_reported():
    def cancel(share):
        if share > 0.3:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        denoise(noise(48, 48), 10, progress=cancel)
    assert denoise(noise(48, 48), 10).std() < 2


def test_progress_must_be_a_function():
    with pytest.raises(TypeError, match="must be a function"):
        denoise(noise(8, 8), progress=True)


@pytest.mark.filterwarnings("error")
def test_a_function_can_take_the_warnings():
    counts, messages = np.random.default_rng(0).poisson(0.3, (48, 48)).astype(np.uint8), []
    denoise(counts, 0.5, preset="fast", warn=messages.append)
    assert "rounding the result to integers" in messages[0]
