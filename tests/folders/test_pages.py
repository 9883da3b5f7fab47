import math

import pytest
import torch

from torch_hosvd.folders.pages import Pages


@pytest.mark.parametrize("period", [1, 2, 6])
@pytest.mark.parametrize("shape", [(12, 18), (13, 7)])
def test_each_filter_of_a_mosaic_is_a_channel(period, shape):
    page, pages = torch.rand(1, *shape), Pages(period, None)
    planes = pages.plain(page)
    for number, plane in enumerate(planes):
        own = page[0, number // period :: period, number % period :: period]
        assert torch.equal(plane[: len(own), : own.shape[1]], own)
    assert torch.equal(pages.restored(-planes, page), -page)


@pytest.mark.parametrize("share", [0.1, 0.9, 0.995])
def test_gaps_are_filled_from_their_own_channel(share):
    page = torch.rand(2, 30, 40) + torch.tensor([0, 10]).view(2, 1, 1)
    page[torch.rand(page.shape) < share] = math.nan
    for plane, old in zip(Pages(1, math.nan).plain(page), page, strict=True):
        known = old.isfinite()
        assert torch.equal(plane[known], old[known])
        assert torch.isin(plane, old[known]).all()


def test_no_result_is_taken_for_a_gap():
    page = torch.tensor([[[0, 1, 5]]], dtype=torch.uint8)
    result = torch.tensor([[[2, 0, 4]]], dtype=torch.uint8)
    assert Pages(1, 0).restored(result, page).tolist() == [[[0, 1, 4]]]
