"""No number, note or sentence moves unnoticed."""

import json

import pytest

from tests.golden.compare import differences
from tests.golden.record import FOLDER, record


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_the_product_says_what_was_recorded(path):
    assert list(differences(json.loads(path.read_text()), record(path.stem))) == []


def test_every_recorded_note_has_a_code_of_its_own():
    def codes(value):
        items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        for key, item in items:
            yield from [note["code"] for note in item] if str(key).endswith("note_codes") else codes(item)

    found = {code for path in FOLDER.glob("*.json") for code in codes(json.loads(path.read_text()))}
    assert len(found) > 10 and "other" not in found


def test_a_difference_is_seen():
    old = {"p": 0.0123, "print": ["1 vs 0 0.5000"], "notes": ["a"]}
    assert list(differences(old, old | {"print": ["1 vs 0 0.5001"]})) == []
    for change in ({"p": 0.01231}, {"print": ["1 vs 0 0.5002"]}, {"print": ["2 vs 0 0.5000"]}, {"notes": []}, {"q": 1}):
        assert len(list(differences(old, old | change))) == 1
