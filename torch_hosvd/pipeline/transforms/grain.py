"""Putting back a share of the noise that was removed, as many prefer to a perfectly smooth picture."""

from torch_hosvd.pipeline.frames import Frames, Prepared, Result

LUMA = 0.299, 0.587, 0.114  # the weights of red, green and blue, from ITU-R BT.601


def keep(share: float, frames: Frames) -> Prepared | None:
    """The transform, which changes only the result. Three channels get the grain in luminance alone."""
    if not share:
        return None

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        removed = frames.pixels - image
        if image.shape[1] == len(LUMA):
            red, green, blue = (w * x for w, x in zip(LUMA, removed.split(1, 1), strict=True))
            removed = red + green + blue
        return Result(image + share * removed, reports)

    return [frames], restore
