"""A page holds everything it needs, and text stays text."""

import base64
from html.parser import HTMLParser

import pytest

import kermack as km
from kermack.plots import page, style

MARKUP = "</title><b class='x'>\"a\" &amp; b</b>"


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


def test_text_stays_text_in_every_place():
    drawn, _ = style.new_figure(size=(2, 1))
    parts = [
        page.paragraph(MARKUP, page.strong(MARKUP), None, page.link_to(MARKUP)),
        page.bullets([MARKUP]),
        page.folded(MARKUP, page.code(MARKUP)),
        page.callout("bad", MARKUP, MARKUP),
        page.table([MARKUP], [[MARKUP]], numbers=[0]),
        page.figure(drawn, MARKUP, MARKUP),
    ]
    parsed = Parsed(page.page(MARKUP, page.section(MARKUP, *parts)))
    assert not parsed.all("b")
    assert parsed.texts.count(MARKUP) == 14
    (image,) = parsed.all("img")
    assert image["alt"] == MARKUP
    assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert parsed.all("a")[0]["href"] == "#" + parsed.all("h2")[0]["id"]


def test_a_page_is_saved_as_utf8_even_with_an_undecodable_file_name(tmp_path):
    page.save_page(page.page("β \udce9"), tmp_path / "a.html")
    assert "<h1>β \ufffd</h1>" in (tmp_path / "a.html").read_text("utf-8")
    with pytest.raises(km.DataError, match=r"\.html"):
        page.save_page("", tmp_path / "a.toml")
