"""Run sections of the benchmark, and put their output between their marks in the manual."""

import argparse
import re
from importlib import import_module
from pathlib import Path

from benchmarks.protocol import write_section

DOCS = Path(__file__).resolve().parents[2] / "docs"

sections = {
    name: page
    for page in (DOCS / "benchmarks.md", DOCS / "deployment.md")
    for name in re.findall(r"<!-- (\w+) -->", page.read_text(encoding="utf-8"))
}
parser = argparse.ArgumentParser(prog="scripts/benchmark")
parser.add_argument("data", type=Path, help="the folder of test sets: see docs/benchmarks.md")
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default: all")
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(sections):
    parser.error(f"no section {', '.join(unknown)}. Choose from {', '.join(sections)}.")
if not (arguments.data / "set12").is_dir():
    parser.error(f"{arguments.data} holds no folder set12. See docs/benchmarks.md for its layout.")

for name in arguments.sections or sections:
    section = import_module(f"benchmarks.{name}")
    text = f"## {section.TITLE}\n\n{section.run(arguments.data).strip()}"
    write_section(sections[name], name, text)
