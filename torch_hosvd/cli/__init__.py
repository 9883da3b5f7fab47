"""The ``torch-hosvd`` command: arguments, progress and exit codes.

Each command imports torch inside its function, so that ``--help`` answers at once.
"""

import logging
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from torch_hosvd import __version__
from torch_hosvd.cli import (
    demo,
    denoise,
    estimate,
    evaluate,
    train_gauge,
    train_gmm,
    train_shrinkage,
)
from torch_hosvd.cli.terminal import complain

app = typer.Typer(add_completion=False, rich_markup_mode=None)
app.command("denoise")(denoise.command)
app.command("estimate")(estimate.command)
app.command("evaluate")(evaluate.command)
app.command("demo")(demo.command)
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
    """Run the command. Return 0 for success, 1 for failure, 2 for wrong usage, 130 for Ctrl-C."""
    for decoder in ("tifffile", "imagecodecs"):  # they log about files that get an error of ours
        logging.getLogger(decoder).setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(message, "warning")
            return app(arguments, prog_name="torch-hosvd", standalone_mode=False) or 0
    except typer.TyperException as error:
        complain(error.format_message())
        return error.exit_code
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        complain(str(error) or type(error).__name__)
        return 1
