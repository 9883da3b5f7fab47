"""The methods' home in release 0.1. Importing it makes the old paths below it resolve."""

from torch_hosvd.legacy import paths

paths.register()
