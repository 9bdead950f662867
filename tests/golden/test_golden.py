"""No number, note or sentence moves unnoticed."""

import json

import pytest

from tests.golden.compare import differences
from tests.golden.record import FOLDER, record


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_the_product_says_what_was_recorded(path):
    assert list(differences(json.loads(path.read_text()), record(path.stem))) == []


def test_a_difference_is_seen():
    old = {"p": 0.0123, "print": ["1 vs 0 0.5000"], "notes": ["a"]}
    assert list(differences(old, old | {"print": ["1 vs 0 0.5001"]})) == []
    for change in ({"p": 0.01231}, {"print": ["1 vs 0 0.5002"]}, {"print": ["2 vs 0 0.5000"]}, {"notes": []}, {"q": 1}):
        assert len(list(differences(old, old | change))) == 1
