"""``python -m torch_hosvd``, which is also how ``torchrun -m`` starts the command."""

import sys

from torch_hosvd.cli import main

if __name__ == "__main__":
    sys.exit(main())
