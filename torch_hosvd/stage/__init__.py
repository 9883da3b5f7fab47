"""The stage: match → gather → decompose → shrink → invert → aggregate.

A method picks a grouping and a rule. Only this package knows about tiles, threads and back ends.
"""

from torch_hosvd.stage.engine import Engine
from torch_hosvd.stage.grouping import Grouping, Nearest
from torch_hosvd.stage.learned import LearnedRule
from torch_hosvd.stage.rules import HardThreshold, Rule, Wiener
from torch_hosvd.stage.stage import Stage
from torch_hosvd.tiling import Tile

__all__ = [
    "Engine",
    "Grouping",
    "HardThreshold",
    "LearnedRule",
    "Nearest",
    "Rule",
    "Stage",
    "Tile",
    "Wiener",
]
