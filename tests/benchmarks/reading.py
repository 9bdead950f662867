"""`read_table` beside `pandas.read_csv` on large CSV files: `python -m tests.benchmarks.reading`."""

import contextlib
import csv
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from postcard_cli.readers import read_table
from postcard_core import PostcardError
from tests.benchmarks.timing import print_table, seconds

SMALL, LARGE = 50_000, 500_000


def write(path, rows, kind):
    """Fifty columns. Blocks of rows repeat to save time in writing, but no participant's id does."""
    rng, n = np.random.default_rng(0), 10_000
    data = pd.DataFrame(rng.normal(50, 10, (n, 49))).add_prefix("x")
    if kind != "Full-precision floats":
        data = data.round(2 if kind == "Two decimals" else 15)
    style = {}
    if kind == "Text, gaps, quotes, CRLF, BOM":
        data = data.mask(rng.random(data.shape) < 0.02)
        for name in data.columns[:5]:
            data[name] = rng.choice(["Placebo", "Low dose", "High dose, twice daily", "Zürich"], n)
        style = {"na_rep": "NA", "quoting": csv.QUOTE_NONNUMERIC}
    header, *lines = data.to_csv(index=False, **style).splitlines()
    prefix = "S-" if style else ""
    with path.open("w", encoding="utf-8-sig" if style else "utf-8", newline="\r\n" if style else "\n") as file:
        file.write(f"id,{header}\n")
        file.writelines(f"{prefix}{i + 1},{lines[i % n]}\n" for i in range(rows))
    return path


def peak(function):
    tracemalloc.start()
    function()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


def refusal(path):
    with contextlib.suppress(PostcardError):
        read_table(path)
        raise AssertionError("The file was read.")


def row(kind, folder):
    small, large = write(folder / "small.csv", SMALL, kind), write(folder / "large.csv", LARGE, kind)
    size = large.stat().st_size
    theirs, ours = seconds(lambda: pd.read_csv(large), 2), seconds(lambda: read_table(large), 2)
    glance = seconds(lambda: read_table(large, ["id", "x0", "x9"], categories=["id"], glance=True), 1)
    time_growth = ours / seconds(lambda: read_table(small), 3)
    memory_growth = peak(lambda: read_table(large)) / peak(lambda: read_table(small))
    with large.open("a") as file:
        file.write("0" + ",1" * 48 + ",<5\n" if "Text" not in kind else "S-0" + ",Placebo" * 5 + ",1" * 43 + ",<5\n")
    ratios = [ours / theirs, glance / theirs, seconds(lambda: refusal(large), 1) / theirs, time_growth, memory_growth]
    return [kind, f"{size / 1e6:.0f} MB", f"{theirs:.1f} s", *(f"{ratio:.1f}" for ratio in ratios)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        kinds = ["Two decimals", "Full-precision floats", "Text, gaps, quotes, CRLF, BOM"]
        table = [row(kind, Path(name)) for kind in kinds]
    against_pandas = ["All columns / pandas", "Three and a glance / pandas", "Refusing a cell / pandas"]
    print_table(
        ["500,000 x 50", "Size", "pandas", *against_pandas, "Time / 50,000 rows", "Memory / 50,000 rows"], table
    )
