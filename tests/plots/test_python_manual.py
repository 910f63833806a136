import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/python.md"


def test_the_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = PAGE.read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert {path.name for path in tmp_path.iterdir()} == {"sir.png", "school.svg"}
    assert f"# {capsys.readouterr().out.splitlines()[-1]}\n" in text
