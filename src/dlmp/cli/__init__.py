"""The command line. Each command imports its numerics only when it runs."""

import os
import sys
from typing import Annotated

import typer

from dlmp.cli.backup import backup
from dlmp.cli.benefit import benefit
from dlmp.cli.calibrate import calibrate
from dlmp.cli.check import check
from dlmp.cli.clear import clear
from dlmp.cli.correct import correct
from dlmp.cli.demo import demo
from dlmp.cli.fleet import fleet
from dlmp.cli.gateway import gateway
from dlmp.cli.inspect import inspect
from dlmp.cli.reload import reload
from dlmp.cli.replay import replay
from dlmp.cli.report import report
from dlmp.cli.run import run
from dlmp.cli.settle import settle
from dlmp.cli.simulate import simulate

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# Plain help and errors: they start faster, and never wrap a path or read it as markup.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_MARKETS = (demo, run, replay, clear, calibrate, report, benefit)
_OPERATIONS = (reload, backup, correct)
for command in (*_MARKETS, *_OPERATIONS, simulate, inspect, check, settle, gateway, fleet):
    # Left to itself, the list of commands cuts each summary short.
    app.command(short_help=command.__doc__)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"dlmp {version('dlmp')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Distribution locational marginal prices from synchrophasor streams."""


def main(args: list[str] | None = None) -> None:
    # The matrices are small, so BLAS threads cost more than they save.
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    try:
        app(args, prog_name="dlmp")
    except ValueError as error:
        from dlmp.common.errors import InputError

        if not isinstance(error, InputError):
            raise
        print(f"dlmp: {error}", file=sys.stderr)
        sys.exit(2)
