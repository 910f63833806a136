import os

import pytest

from kermack import DataError, KermackWarning
from kermack.tables import read_text

TEXT = 'name = "Zürich β"\nuntil = 10\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_unicode_and_line_endings(save, encoding, ending):
    assert read_text(save(TEXT.replace("\n", ending).encode(encoding)), limit=999) == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("town\nZürich\nSão Paulo\n", "cp1252"),
        ("town\nМосква и область\nНижний Новгород\nЕкатеринбург\nНовосибирск\n", "cp1251"),
    ],
)
def test_a_guessed_code_page_is_never_silent(save, text, encoding):
    with pytest.warns(KermackWarning, match=f"line 2: .* guessed to be {encoding}"):
        assert read_text(save(text.encode(encoding)), limit=999) == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Zürich\nS".encode() + b"\xe3o Paulo\n", "line 2: the byte 0xE3"),
        (bytes(range(256)), "binary file"),
        (b"a\nb\x00\nc\n", "line 2: a NUL"),
        (b"a" * 1000, "larger than the limit of 999 bytes"),
    ],
)
def test_bad_content(save, content, message):
    with pytest.raises(DataError, match=message):
        read_text(save(content), limit=999)


def test_a_code_fence_is_dropped_and_lines_keep_their_numbers(save):
    assert read_text(save(f"```toml\n{TEXT}```\n"), limit=999) == f"\n{TEXT}"


def test_missing_files_and_folders(save, tmp_path):
    save("", "measles.toml")
    with pytest.raises(DataError, match=r"no such file\. Did you mean 'measles\.toml'"):
        read_text(tmp_path / "measels.toml", limit=9)
    with pytest.raises(DataError, match="There is no folder"):
        read_text(tmp_path / "absent" / "a.toml", limit=9)
    with pytest.raises(DataError, match="is a folder"):
        read_text(tmp_path, limit=9)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(DataError, match="a device or a pipe"):
        read_text(tmp_path / "pipe", limit=9)
