"""The stage, and the parts that methods build theirs from.

A stage is one pass of match → gather → decompose → shrink → invert → aggregate. A method gives it a
:class:`Grouping` and a :class:`Rule`, and leaves tiles, threads and back ends to it.
"""

from torch_hosvd.ops import Groups
from torch_hosvd.stage.grouping import Grouping, Nearest
from torch_hosvd.stage.rules import HardThreshold, Rule, Wiener
from torch_hosvd.stage.stage import Stage

__all__ = ["Grouping", "Groups", "HardThreshold", "Nearest", "Rule", "Stage", "Wiener"]
