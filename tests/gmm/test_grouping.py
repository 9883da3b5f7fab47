import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import add_noise, photo
from torch_hosvd.gmm import PatchGMM, classes
from torch_hosvd.gmm.grouping import ClassFirst, SameClass
from torch_hosvd.stage import Nearest
from torch_hosvd.tiling import Tile

SHAPE = torch.Size([14, 17])


def scene(kinds, radius):
    labels = classes.label_map(torch.randint(kinds, (12, 15)), SHAPE, 3)
    return labels, Tile(range(1), [0, 5, 11], [0, 7, 14], (14, 17), 3, radius)


@given(st.integers(1, 8), st.integers(1, 12), st.integers(0, 6))
def test_gkglm_takes_the_members_of_the_class_that_lie_nearest(kinds, size, radius):
    labels, tile = scene(kinds, radius)
    groups = SameClass(labels, size, radius)(torch.zeros(1, 1, *SHAPE), tile, None, False)
    places, flat = torch.cartesian_prod(*map(torch.arange, SHAPE)), labels.flatten()
    references = [row * 17 + column for row in tile.rows for column in tile.columns]
    for reference, members, real in zip(references, *(part[0] for part in groups), strict=True):
        moves = places - places[reference]
        allowed = (flat == flat[reference]) & (moves.abs().amax(1) <= radius)
        distances = moves.square().sum(1)
        assert allowed[members].all()
        assert len(members[real].unique()) == real.sum()
        assert torch.equal(distances[members[real]], distances[allowed].sort().values[:size])
        assert (members[~real] == reference).all()


def test_class_first_prefers_the_class_and_keeps_the_reference():
    (labels, tile), guide = scene(2, 5), torch.rand(1, 1, *SHAPE)
    plain = Nearest(6, 5)(guide, tile, None, False).positions
    none, some = (
        ClassFirst(labels, 6, Nearest(12, 5), handicap)(guide, tile, None, False).positions
        for handicap in (0, 6)
    )
    assert torch.equal(none, plain)
    assert torch.equal(some[..., 0], plain[..., 0])
    before, after = (labels.flatten()[positions] for positions in (plain, some))
    assert (after == after[..., :1]).sum() > (before == before[..., :1]).sum()


def test_a_small_class_moves_to_its_next_best():
    rows = torch.tensor([[3.0, 0, 0], [0, 3, 0], [1, 2, 3]])
    labels = classes.merge_small(rows.repeat_interleave(torch.tensor([10, 10, 9]), 0))
    assert labels.bincount().tolist() == [10, 19]


def test_k_means_parts_dark_from_bright_and_no_class_is_small():
    one_class = PatchGMM(torch.ones(1), torch.zeros(1, 49), torch.eye(49)[None])
    image = add_noise(torch.cat([torch.zeros(60, 50), torch.ones(60, 50)], 1), 0.02)
    labels = classes.classify(image, one_class, 0.02)
    assert not set(labels[:, :40].flatten().tolist()) & set(labels[:, 54:].flatten().tolist())
    labels = classes.classify(add_noise(photo())[0, 0], PatchGMM.shipped(), 0.1)
    assert labels.unique(return_counts=True)[1].min() >= 10


def test_tiles_cover_the_image_and_share_no_class(monkeypatch):
    monkeypatch.setattr(classes, "SIDE", 20)
    labels = classes.classify(torch.zeros(26, 45), PatchGMM.shipped(), 0.1)
    assert labels.unique(return_counts=True)[1].tolist() == [400, 380]
