"""One pass over a batch of images, tile by tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.backends.protocol import Backend, Crop, Filter
from torch_hosvd.backends.torch import TorchBackend
from torch_hosvd.ops.decomposition import MAX_MEAN
from torch_hosvd.stage.grouping import Grouping
from torch_hosvd.stage.rules import Rule
from torch_hosvd.tiling import Sums, Tile


@dataclass(frozen=True)
class Stage:
    """Match, gather, decompose, shrink, invert and aggregate, for noise whose sigma is 1.

    Attributes:
        patch_size: The side of a patch.
        stride: The distance between references.
        grouping: Who joins each reference's group.
        rule: How cores are shrunk and patches weighed.
        shift: Where the grid of references starts.
        pedestal: How much of a stack's mean, in units of sigma, stays in it. The papers decompose
            stacks with their mean; the default keeps that, short of where a float32 Gram matrix
            would lose the detail. Zero centres every stack.
        basis: Fixed factors in place of the HOSVD's: maps ``(G, K, C, p, p)`` stacks and their
            mask to the four factors. The stage then filters in plain torch.
    """

    patch_size: int
    stride: int
    grouping: Grouping
    rule: Rule
    shift: int = 0
    pedestal: float = MAX_MEAN
    basis: Callable[[Tensor, Tensor], Sequence[Tensor]] | None = None

    def __call__(
        self,
        noisy: Tensor,
        engine: Backend,
        pilot: Tensor | None = None,
        level: Tensor | None = None,
    ) -> Tensor:
        """Denoise ``(B, C, H, W)``.

        Args:
            noisy: The images to filter.
            engine: The back end, from ``StagedDenoiser._engine``.
            pilot: An earlier estimate, which then gives the matches and the factors.
            level: ``(B, 1, H, W)``, the noise's deviation at each pixel, unless it is 1 everywhere.
        """
        channels, height, width = noisy.shape[1:]
        p, grouping, rule = self.patch_size, self.grouping, self.rule
        if min(height, width) < p:
            pilot, level = (x if x is None else ops.at_least(x, p) for x in (pilot, level))
            result = self(ops.at_least(noisy, p), engine, pilot, level)
            return result.narrow(2, 0, height).narrow(3, 0, width)

        settings = self._settings(rule.window(p, noisy), rule.priors(noisy))
        backend = engine if engine.supports(settings) else engine.fallback()
        filter_groups = backend.filter(settings)

        def job(tile: Tile) -> Sums:
            pixels, earlier = tile.crop(noisy), None if pilot is None else tile.crop(pilot)
            levels = None if level is None else _level_at_references(tile, level)
            guide = (pixels if earlier is None else earlier).detach()
            fixed = None if levels is None else levels.detach()
            groups = grouping(guide, tile, fixed, backend.compiled)
            return filter_groups(Crop(pixels, earlier, groups, levels))

        stack = grouping.size * channels * p * p * (8 + rule.footprint)
        search = (2 * grouping.radius + 6 * self.stride) ** 2 * (6 + channels * p * p // 6)
        most = max(1, tiling.budget(noisy) // (max(stack, search) * noisy.element_size()))
        whole = Tile.of_patches(noisy, p, self.stride, grouping.radius, self.shift)
        return tiling.aggregate(backend.run(job, whole, most), noisy)

    def filter_groups(
        self,
        noisy: Tensor,
        pilot: Tensor | None,
        groups: ops.Groups,
        level: Tensor | None,
        engine: TorchBackend,
        window: Tensor,
        priors: list[Tensor] | None,
        kept: list[Tensor],
    ) -> tuple[Tensor, Tensor]:
        """Filter one tile's groups: the weighted sum of their changes, and the sum of weights.

        This runs in plain torch. ``kept`` gets the detached factors, for a repeat to reuse.
        """
        crop = Crop(noisy, pilot, groups, level)
        return engine.filter_groups(crop, self._settings(window, priors), kept)

    def _settings(self, window: Tensor, priors: list[Tensor] | None) -> Filter:
        return Filter(self.rule.shrink, self.rule.twin(), window, priors, self.pedestal, self.basis)


def _level_at_references(tile: Tile, level: Tensor) -> Tensor:
    """The root mean square of a level map over each reference patch: ``(B, G)``."""
    patches = ops.patch_view(tile.crop(level), tile.patch_size)
    rows, columns = (
        torch.tensor(starts, device="cpu").to(level.device, non_blocking=True)
        for starts in (tile.rows, tile.columns)
    )
    chosen = torch.ops.aten.index(patches, [None, rows.unsqueeze(1), columns])
    return chosen.flatten(3).square().mean(-1).clamp_min(1e-6).sqrt().flatten(1)
