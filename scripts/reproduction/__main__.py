"""Run the papers' experiments, and put each one's tables between its marks in docs/reproduction.md."""

import argparse
import re
from importlib import import_module
from pathlib import Path

from benchmarks.protocol import write_section

from reproduction.experiments import ROOT, Dataset

PAGE = ROOT / "docs" / "reproduction.md"

papers = re.findall(r"<!-- (\w+) -->", PAGE.read_text(encoding="utf-8"))
parser = argparse.ArgumentParser(prog="scripts/reproduce")
parser.add_argument("images", type=Path, help="a folder that holds set12/, and kodak/ for colour")
parser.add_argument("papers", nargs="*", help=f"any of {', '.join(papers)}; default: all")
parser.add_argument(
    "--fresh", action="store_true", help="measure again what earlier runs have kept"
)
arguments = parser.parse_args()
if unknown := set(arguments.papers) - set(papers):
    parser.error(f"no paper {', '.join(unknown)}. Choose from {', '.join(papers)}.")
if not (arguments.images / "set12").is_dir():
    parser.error(
        f"{arguments.images} holds no folder set12. See docs/reproduction.md for its layout."
    )

dataset = Dataset(arguments.images, arguments.fresh)
for name in arguments.papers or papers:
    text = import_module(f"reproduction.{name}").run(dataset).strip()
    if not text:
        print(f"{name}: none of its images is at hand, so its tables stay as they are.\n")
        continue
    write_section(PAGE, name, text)
