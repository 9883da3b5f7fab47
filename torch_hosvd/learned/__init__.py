"""The default method: HOSVD stages with a learned rule for shrinking the core."""

from torch_hosvd.learned.model import LearnedHOSVD

__all__ = ["LearnedHOSVD"]
