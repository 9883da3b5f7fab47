"""Make pip forget the packages that an interruption left in part, so that it installs them again."""

import csv
import shutil
import sys
import sysconfig
from pathlib import Path


def is_whole(entry: Path) -> bool:
    """Whether a ``.dist-info`` has the mark that pip writes last, and all the files that it lists."""
    if not ((entry / "INSTALLER").exists() and (entry / "RECORD").exists()):
        return False
    rows = csv.reader((entry / "RECORD").read_text(encoding="utf-8").splitlines())
    return all((entry.parent / name).exists() for name, digest, _ in rows if digest)


if __name__ == "__main__" and sys.prefix != sys.base_prefix:  # never the system's own packages
    for entry in Path(sysconfig.get_path("purelib")).glob("*.dist-info"):
        if not is_whole(entry):
            shutil.rmtree(entry)
