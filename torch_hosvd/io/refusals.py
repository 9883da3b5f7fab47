"""The errors for files that are not read, and the size limit."""


class Refusal(ValueError):
    """Why a file is not read and what to do about it, in sentences that follow its name.

    Any other error of a decoder means that the file is damaged.
    """


class NoImage(Refusal):
    """A valid file with nothing in it to denoise. ``content`` says what it holds.

    If it ``has_ancillary`` arrays, those can be read as pages on request.
    """

    def __init__(self, content: str, has_ancillary: bool = False) -> None:
        super().__init__(f"It holds no picture, but {content}.")
        self.content, self.has_ancillary = content, has_ancillary


ONE_BIT = "It is a 1-bit image, with no levels to denoise. Use a grey scan of the original."
ANIMATED = "It is animated. Save its frames as separate files, a multi-page TIFF or a video."


def unsupported(encoding: str, cure: str = "Save it as a plain TIFF.") -> Refusal:
    """The refusal of a valid file that no decoder here can read."""
    return Refusal(f"It uses {encoding}, which is not supported. {cure}")


def check_size(pixels: float, max_megapixels: float, scope: str = "") -> None:
    """Refuse a header's claim before anything is allocated for it."""
    if pixels <= 0:
        raise Refusal("It holds no pixels.")
    if pixels > max_megapixels * 1e6:
        raise Refusal(
            f"Its header claims {pixels / 1e6:.6g} megapixels{scope}, over the limit of "
            f"{max_megapixels:g}. If that is true, raise --max-megapixels (max_megapixels=)."
        )


def check_bytes(size: float, max_megapixels: float) -> None:
    """Refuse more decompressed bytes than a float64 image at the limit has, with its header."""
    if size > 8e6 * max_megapixels + 1e6:
        check_size(size / 8, max_megapixels)
