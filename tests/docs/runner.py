"""Runs the examples of one page, in order, in the working folder."""

import ast
import inspect
import shlex
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import typer

import kermack as km
from kermack import cli


def run_examples(blocks, page):
    """Returns the names that the examples made, and how many blocks and commands ran."""
    names, ran = {}, 0
    for block in blocks:
        for name in block.marked("file"):
            Path(name).write_text(block.text, encoding="utf-8")
        if block.language == "python":
            ran += _python(block, page, names)
        elif block.language == "console":
            ran += sum(_command(x[1:], block) for x in block.commands() if x[0] == "kermack")
    return names, ran


def _python(block, page, names):
    tree = ast.parse("\n" * (block.line - 1) + block.text, page)  # errors give the page's line
    code = compile(tree, page, "exec")
    for name, call in _calls_to_kermack(tree):
        keywords = {x.arg: None for x in call.keywords if x.arg}
        inspect.signature(getattr(km, name)).bind_partial(*call.args, **keywords)
    if block.marked("not run"):
        return False
    with ExitStack() as stack:
        for mark in block.marked("smaller"):
            [(name, call)] = _calls_to_kermack(ast.parse(mark))
            stack.enter_context(patch.object(km, name, _overridden(getattr(km, name), call)))
        exec(code, names)
    return True


def _calls_to_kermack(tree):
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id="km"), attr=name)):
                yield name, node


def _overridden(function, call):
    smaller = {x.arg: ast.literal_eval(x.value) for x in call.keywords}
    return lambda *given, **options: function(*given, **options | smaller)


def _command(words, block):
    # The explorer serves until it is stopped, and a page's cluster is not ours to call.
    if block.marked("not run") or words[0] == "explore" or "--scheduler" in words:
        group = typer.main.get_command(cli.application())
        group.commands[words[0]].make_context(words[0], words[1:])
        return False
    for _, name, *options in map(shlex.split, block.marked("smaller")):
        words = [*words, *options] if name == words[0] else words
    assert cli.run(words) == 0, f"Line {block.line}: kermack {shlex.join(words)}"
    return True
