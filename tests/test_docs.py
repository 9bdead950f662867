"""The docs' examples run. A `text` block that follows one must be what it prints, with `...` for anything."""

import doctest
import re
import shlex

import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from postcard_cli.plan_file import KEYS
from tests.pages import ROOT, blocks, write_files

TUTORIAL = "plugin-tutorial.md"  # needs an installation, so test_installed.py runs it
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if page.name != TUTORIAL]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(python|sh)", p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_files(page, tmp_path)
    namespace, printed = {"__name__": "__main__"}, ""
    for language, name, text in blocks(page):
        if language == "python" and not name:
            exec(compile(text, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "sh":
            for line in (line for line in text.splitlines() if line.startswith("postcard ")):
                result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
                assert result.exit_code == 0, result.output
                printed = result.stdout
        elif language == "text":
            assert doctest.OutputChecker().check_output(text, printed, doctest.ELLIPSIS), printed


def test_the_references_are_complete():
    api, keys = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "command-line.md"))
    assert [name for name in pc.__all__ if name not in api] == []
    assert [key for key in KEYS if f"`{key}`" not in keys and f"`[{key}]`" not in keys] == []
