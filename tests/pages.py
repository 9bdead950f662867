"""Reading the code blocks of a docs page."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def blocks(page):
    """`(language, file name or "", text)` for each fenced block. A block with a title is a file."""
    return re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', Path(page).read_text(encoding="utf-8"), re.M | re.S)


def write_files(page, folder):
    for _, name, text in blocks(page):
        if name:
            (folder / name).write_text(text, encoding="utf-8")
