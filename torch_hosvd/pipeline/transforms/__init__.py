"""The reversible transforms that prepare images for a method, in the order in which they run.

| module | takes | to |
|---|---|---|
| ``conversion`` | any dtype and order of axes | floating ``(B, C, H, W)`` |
| ``complex_values`` | complex channels | their real and imaginary parts |
| ``mosaic`` | a raw frame | a channel for each site of its tile |
| ``missing`` | samples without data | mirrored neighbours |
| ``extremes`` | fill values and overflows | the same |
| ``background`` | the zeros around a masked object | zeros in the result |
| ``pipeline.substacks`` | a stack with repeats or cuts | stacks without them |
| ``grain`` | a result | one with a share of the noise |
| ``rician`` | the result for a magnitude image | one without its noise floor |
| ``chroma`` | a packed mosaic with a large tile | a grey image of the frame's size |
| ``equal_channels`` | grey that is stored as colour | one channel |
| ``spikes`` | cosmic rays among many channels | the median around them |
| ``subspace`` | many channels | the few components that hold their signal |
"""

from collections.abc import Sequence

from torch_hosvd.pipeline.frames import Frames, Prepared, Result, Transform


def compose(transforms: Sequence[Transform], frames: Frames) -> Prepared:
    """Apply each transform to every batch that the one before it made."""
    if not transforms:
        return [frames], lambda results: results[0]
    first, *rest = transforms
    if (prepared := first(frames)) is None:
        return compose(rest, frames)
    batches, restore = prepared
    branches = [compose(rest, batch) for batch in batches]

    def restore_all(results: list[Result]) -> Result:
        return restore([undo([results.pop(0) for _ in leaves]) for leaves, undo in branches])

    return [leaf for leaves, _ in branches for leaf in leaves], restore_all
