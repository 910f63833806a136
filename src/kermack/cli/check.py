"""`kermack check`."""

from __future__ import annotations

from kermack.cli import options


def command(
    model: options.ModelName, changes: options.Set = None, json: options.Json = False
) -> None:
    """Validate a model, and show its equations and methods."""
    from kermack.cli.description import describe, show
    from kermack.cli.printing import say_json
    from kermack.model import load

    (say_json if json else show)(describe(load(model), options.assignments(changes)))
