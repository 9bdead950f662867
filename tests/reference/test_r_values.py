from pathlib import Path

import pytest

from tests.reference.compare import CASES, figures, tables


@pytest.mark.parametrize("case", CASES, ids=[f"{case['source']}-{case['topic']}-{i}" for i, case in enumerate(CASES)])
def test_agrees_with_r(case):
    for name, (ours, theirs) in figures(case).items():
        assert ours == pytest.approx(theirs, rel=1e-6), name


def test_the_validation_page_is_current():
    page = (Path(__file__).parents[2] / "docs" / "validation.md").read_text()
    assert all(table in page for table in tables())
