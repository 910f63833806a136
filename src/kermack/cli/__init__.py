"""The command line. It holds no science.

A command is a module with a function `command`, and one line in COMMANDS. It takes its options
from `options`, prints through `printing`, and just raises a KermackError when it must stop. Its
module imports the rest of Kermack inside the function, so that `--help` stays quick.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from kermack._version import __version__
from kermack.cli.exits import exit_status

COMMANDS = (
    "simulate",
    "models",
    "new",
    "check",
    "convert",
    "data",
    "likelihood",
    "fit",
    "forecast",
    "rt",
    "analyze",
    "distribution",
    "hallmarks",
    "spread",
    "submission",
    "backtest",
    "score",
    "validate",
    "reproduce",
    "explore",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"kermack {__version__}")
        raise typer.Exit


def _kermack(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Stochastic epidemic modeling from one model file.

    To begin, try: kermack simulate sir -n 1000
    """


def application() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # plain help is quicker, and leaves [brackets] alone
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_kermack)
    for name in COMMANDS:
        app.command(name)(importlib.import_module(f"kermack.cli.{name}").command)
    return app


def run(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return its exit status."""
    return exit_status(lambda: application()(list(arguments), prog_name="kermack"))


def main() -> NoReturn:
    sys.exit(run(sys.argv[1:]))
