"""Sorting an image's patches into classes: by the mixture, then by k-means within each class."""

import itertools

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops, tiling
from torch_hosvd.gmm import kmeans
from torch_hosvd.gmm.low_rank import QUICK, LowRank, reduced
from torch_hosvd.gmm.mixture import PatchGMM
from torch_hosvd.tiling import Tile

SIDE = 256  # patches along each side of a tile that is classified separately, which bounds memory
MIN_CLASS_SIZE = 10  # a class with fewer patches is merged into others
CLUSTER = 1000  # a class gets one k-means cluster for this many of its patches
MOST_CLUSTERS = 16  # per class, which bounds the time of k-means
BRIGHTNESS = 1000.0  # to k-means, black and white are as far apart as this many pixels


@torch.no_grad()
def classify(image: Tensor, prior: PatchGMM, sigma: float, rank: int = QUICK) -> Tensor:
    """Label each patch of an ``(H, W)`` image on the prior's scale: ``(H − p + 1, W − p + 1)``.

    Only the ``rank`` leading directions of each component are used.
    """
    patches = ops.patch_view(image[None, None], prior.patch_size).movedim(3, 1)
    labels = image.new_empty(patches.shape[:4], dtype=torch.int32)
    firsts = itertools.count(step=len(prior.weights) * MOST_CLUSTERS)

    def job(tile: Tile) -> Tensor:
        classes = _classify_tile(tile.crop(patches)[0, 0].flatten(2), reduced(prior, rank), sigma)
        return next(firsts) + classes[None, None]

    tiles = Tile.of_cells(labels, 1).split(SIDE**2, stretch=False)
    return tiling.stitch(tiling.in_turn(job, tiles), labels)[0, 0]


def label_map(labels: Tensor, shape: torch.Size, patch_size: int) -> Tensor:
    """Lay labels out as ``(1, 1, H, W)``, at the top left pixels of patches of any size.

    Each such patch takes the class of the labelled one with the nearest centre. Pixels at which
    no patch starts get -1.
    """
    for dim, (length, count) in enumerate(zip(shape, labels.shape, strict=True)):
        starts = torch.arange(length - patch_size + 1, device=labels.device)
        labels = labels.index_select(dim, (starts + (count - len(starts)) // 2).clamp(0, count - 1))
    return F.pad(labels, (0, patch_size - 1) * 2, value=-1)[None, None]


def merge_small(scores: Tensor) -> Tensor:
    """Give each row of ``(N, M)`` scores its best class among those that are not too small."""
    labels = scores.max(1).indices
    counts = labels.bincount(minlength=scores.shape[1])
    small = counts < counts.max().clamp(max=MIN_CLASS_SIZE)
    moving = small[labels]
    labels[moving] = scores[moving].masked_fill(small, -torch.inf).argmax(1)
    return labels


def _classify_tile(patches: Tensor, prior: LowRank, sigma: float) -> Tensor:
    shape, patches = patches.shape[:2], patches.flatten(0, 1)
    brightness = patches.mean(1, keepdim=True)
    classes = merge_small(prior.scores(patches - brightness, sigma))
    places = torch.cartesian_prod(
        *(torch.arange(n, device=patches.device).to(patches) for n in shape)
    )
    features = torch.cat([places, BRIGHTNESS * (brightness - brightness.mean())], 1)
    labels = classes * MOST_CLUSTERS
    for members in classes.argsort(stable=True).split(classes.bincount().tolist()):
        count = min(len(members) // CLUSTER, MOST_CLUSTERS)
        if count > 1:
            points = features[members]
            sample = points[:: len(points) // (100 * count)]  # about 100 for each centre
            by_brightness = sample[sample[:, 2].argsort(stable=True)]
            start = by_brightness[len(sample) // count // 2 :: len(sample) // count][:count]
            centres = kmeans.refine(sample, start, 4)
            labels[members] += merge_small(-kmeans.squared_distances(points, centres))
    return labels.view(shape)
