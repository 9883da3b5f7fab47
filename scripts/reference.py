"""Build the API reference from the docstrings, into the folder given. Any warning is an error."""

import sys
import warnings
from pathlib import Path
from types import ModuleType

import pdoc

import torch_hosvd

# pdoc reads a module's dictionary, which lacks the names that load on first use.
for package in (torch_hosvd.io, torch_hosvd):
    public = {name: getattr(package, name) for name in dir(package)}
    vars(package).update(public)
modules = [value.__name__ for value in public.values() if isinstance(value, ModuleType)]

warnings.filterwarnings("error", module="pdoc")
pdoc.render.configure(docformat="google", show_source=False)
pdoc.pdoc("torch_hosvd", *modules, output_directory=Path(sys.argv[1]))
