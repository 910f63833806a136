"""`kermack convert`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument

from kermack.cli import options
from kermack.cli.printing import say, say_json


def command(
    model: Annotated[str, Argument(metavar="IN", help="A built-in name, or a TOML or SBML file.")],
    output: Annotated[
        Path, Argument(metavar="OUT", help="The file to write: .toml, or .xml or .sbml for SBML.")
    ],
    scenario: options.Scenario = None,
    json: options.Json = False,
) -> None:
    """Convert a model from TOML to SBML, or back."""
    from kermack.model import convert

    convert(model, output, scenario=scenario)
    if json:
        say_json({}, output)
    else:
        say(f"Wrote {output}")
