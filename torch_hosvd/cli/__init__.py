"""The ``torch-hosvd`` command: arguments, progress and exit codes.

Each command checks its arguments before it imports torch, so that help and mistakes come at once.
"""

import logging
import os
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from torch_hosvd import __version__
from torch_hosvd.cli import (
    demo,
    denoise,
    doctor,
    estimate,
    evaluate,
    train_gauge,
    train_gmm,
    train_shrinkage,
)
from torch_hosvd.cli.signals import Stopped
from torch_hosvd.cli.terminal import complain

#: They log and warn about details of files, without naming the file.
_DECODERS = ("PIL", "astropy", "imagecodecs", "mrcfile", "nibabel", "pydicom", "tifffile", "zarr")

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": str.lower},
)
app.command("denoise")(denoise.command)
app.command("estimate")(estimate.command)
app.command("evaluate")(evaluate.command)
app.command("demo")(demo.command)
app.command("doctor")(doctor.command)
app.command("train-shrinkage")(train_shrinkage.command)
app.command("train-gauge")(train_gauge.command)
app.command("train-gmm")(train_gmm.command)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Denoise images by the higher-order SVD of stacks of similar patches."""
    if version:
        typer.echo(f"torch-hosvd {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())
        raise typer.Exit(2)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 for success, 1 for failure, 2 for wrong usage, 130 for Ctrl-C.

    After another signal to stop, it returns 128 and that signal's number, as a shell does.
    """
    # Torch's idle threads spin for milliseconds, and on a busy machine keep its working ones waiting.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    for decoder in ("imagecodecs", "nibabel.global", "pydicom", "tifffile"):
        logging.getLogger(decoder).disabled = True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=rf"({'|'.join(_DECODERS)})\b")
            warnings.filterwarnings("ignore", "sigma=.* is far above")  # reported once, by file
            warnings.showwarning = lambda message, *_, **__: complain(message, "warning")
            return app(arguments, prog_name="torch-hosvd", standalone_mode=False) or 0
    except typer.TyperException as error:
        complain(error.format_message())
        return error.exit_code
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Stopped as stop:
        return stop.exit_code
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        complain(str(error) or type(error).__name__)
        return 1
