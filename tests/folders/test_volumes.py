import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_hosvd.folders.stacks.volumes import arrange
from torch_hosvd.io.image import FramePlace

AXIAL, CORONAL = (1, 0, 0, 0, 1, 0), (1, 0, 0, 0, 0, -1)


def at(depth, orientation=AXIAL, x=0, **more):
    return FramePlace((x, 0, depth), orientation, **more)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), times=st.integers(1, 4), depths=st.integers(1, 6))
def test_a_shuffled_oblique_series_is_put_in_order(seed, times, depths):
    rng = np.random.default_rng(seed)
    rows, columns = np.linalg.qr(rng.normal(size=(3, 3)))[0][:2]
    origin, normal = rng.normal(0, 100, 3), np.cross(rows, columns)
    order = rng.permutation(times * depths)
    places = [
        FramePlace(
            tuple((origin + 1.5 * (n % depths) * normal).round(3)),
            tuple(np.r_[rows, columns] + rng.normal(0, 1e-6, 6)),
            time=(n // depths,),
        )
        for n in order
    ]
    (volume,) = arrange(places)
    np.testing.assert_array_equal(order[volume], np.arange(len(order)).reshape(times, depths))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.lists(
        st.builds(
            at,
            st.sampled_from([0, 1, 2, 2.001, 3, 50]),
            st.sampled_from([AXIAL, CORONAL]),
            st.sampled_from([0, 0, 100]),
            echo=st.sampled_from([5, 10]),
        )
    )
)
def test_each_frame_is_in_one_volume(places):
    numbers = [number for volume in arrange(places) for number in volume.flat]
    assert sorted(numbers) == list(range(len(places)))


CASES = {
    "a localiser": ([at(0), at(5, CORONAL), at(1)], [[[0, 2]], [[1]]]),
    "phases": ([at(z, kind=(k,)) for z in (0, 1) for k in "MP"], [[[0, 2]], [[1, 3]]]),
    "a missing slice": ([at(z) for z in (0, 1, 3, 4)], [[[0, 1, 2, 3]]]),
    "two slabs": ([at(z) for z in (0, 1, 40, 41)], [[[0, 1]], [[2, 3]]]),
    "a tilted gantry": ([at(z, x=0.5 * z) for z in (0, 1, 2)], [[[0, 1, 2]]]),
    "a repeated slice": ([at(z) for z in (0, 1, 1, 2)], [[[0, 1, 3]], [[2]]]),
    "echoes": ([at(z, echo=e) for z in (0, 1) for e in (9, 3)], [[[1, 3], [0, 2]]]),
    "echoes in time": (
        [at(0, echo=e, time=(t,)) for t in (1, 0) for e in (3, 9)],
        [[[2], [0]], [[3], [1]]],
    ),
    "a volume cut short": (
        [at(n % 5, time=(n // 5,)) for n in range(12)],
        [[[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]], [[10, 11]]],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_irregular_series(name):
    places, expected = CASES[name]
    assert [volume.tolist() for volume in arrange(places)] == expected
