"""What MkDocs adds to the Markdown: the API reference, colors, and the files that pages link to."""

import re
from pathlib import Path

import typer
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

import kermack as km
from kermack.cli import application

ROOT = Path(__file__).parents[1]
LINK_OUT_OF_DOCS = re.compile(r"\]\(\.\./([^)#]+?)/?\)")


def on_files(files, config):
    colors = HtmlFormatter().get_style_defs(".highlight")
    files.append(File.generated(config, "highlight.css", content=colors))
    pages = (x.content_string for x in files.documentation_pages())
    for path in {path for text in pages for path in LINK_OUT_OF_DOCS.findall(text)}:
        source = ROOT / path
        names = sorted(x.name for x in source.glob("[!_]*"))
        content = "\n".join(names) if source.is_dir() else source.read_text("utf-8")
        # As .txt, a browser shows the file and does not download it.
        files.append(File.generated(config, f"source/{path}.txt", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        markdown += "\n\n".join(["", "## Python", *_docstrings(), "## Commands", *_helps()])
    return LINK_OUT_OF_DOCS.sub(r"](source/\1.txt)", markdown)


def _docstrings():
    for name in sorted(set(km.__all__) - {"__version__"}, key=str.lower):
        yield f"::: {getattr(km, name).__module__}.{name}"


def _helps():
    for name, command in typer.main.get_command(application()).commands.items():
        context = command.context_class(command, info_name=f"kermack {name}")
        yield f"### kermack {name}\n\n```text\n{command.get_help(context)}\n```"
