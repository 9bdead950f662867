"""Differences between two records. `python -m tests.golden.compare OLD NEW` lists those of two folders."""

import json
import math
import re
import sys
from pathlib import Path

_NUMBER = re.compile(r"(-?\d[\d,]*\.\d+(?:e-?\d+)?)")


def _same_text(old, new):
    """A printed decimal may be rounded the other way on another processor."""
    first, second = _NUMBER.split(old), _NUMBER.split(new)

    def is_near(a, b):
        last_digit = 10.0 ** -len(a.partition(".")[2].partition("e")[0])
        return math.isclose(
            float(a.replace(",", "")), float(b.replace(",", "")), rel_tol=1e-5, abs_tol=1.01 * last_digit
        )

    return first[::2] == second[::2] and all(map(is_near, first[1::2], second[1::2]))


def differences(old, new, place=""):
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from differences(old.get(key, "(absent)"), new.get(key, "(absent)"), f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}/{position}")
    elif isinstance(old, list) and isinstance(new, list):
        yield f"{place}: {[item for item in old if item not in new]} -> {[item for item in new if item not in old]}"
    elif isinstance(old, str) and isinstance(new, str):
        if not _same_text(old, new):
            yield f"{place}: {old!r} -> {new!r}"
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=1e-5, abs_tol=1e-8):
            yield f"{place}: {old!r} -> {new!r}"
    elif old != new:
        yield f"{place}: {old!r} -> {new!r}"


if __name__ == "__main__":
    for path in sorted(Path(sys.argv[1]).glob("*.json")):
        records = (json.loads(file.read_text()) for file in (path, Path(sys.argv[2]) / path.name))
        for difference in differences(*records, path.stem):
            print(difference)
