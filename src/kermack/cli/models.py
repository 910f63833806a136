"""`kermack models`."""

from __future__ import annotations

from kermack.cli import options
from kermack.cli.printing import say, say_json, say_table


def command(json: options.Json = False) -> None:
    """List the built-in models."""
    from kermack.model import library_names, load

    library = {name: load(name) for name in library_names()}
    if json:
        models = [
            {"name": name, "title": x.name, "doc": x.doc, "scenarios": x.scenarios}
            for name, x in library.items()
        ]
        say_json({"models": models})
        return
    say_table((name, model.name) for name, model in library.items())
    say("\n`kermack check NAME` shows one, and `kermack new NAME` copies it for you to change.")
