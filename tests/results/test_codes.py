"""The notes of the built-in components have codes."""

import numpy as np
import pytest

import postcard_core as pc
from postcard_core.registry.catalogue import every
from tests.conftest import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")


def codes(fit):
    return {note.code for note in fit.notes}


@pytest.mark.parametrize("name", every(pc.Estimator))
def test_a_tiny_trial_draws_no_note_without_one(name):
    estimator, seen = every(pc.Estimator)[name], set()
    for n, seed in [(14, 0), (20, 1), (30, 2)]:
        example = estimator.example(n, np.random.default_rng(seed))
        chosen = {"name": name, **example.estimator_options}
        try:
            seen |= codes(pc.analyze(example.formula, "arm", 0.5, example.data, estimator=chosen, **example.options))
        except pc.PostcardError:
            continue
    assert "other" not in seen


@pytest.mark.parametrize("variance", every(pc.VarianceMethod))
def test_nor_does_a_variance_method(variance):
    data = make_trial(40).assign(lone=lambda rows: rows.index == 0)
    data["y"] *= 1 + 9 * data.arm
    assert "other" not in codes(pc.analyze("y ~ arm + x + lone", "arm", 0.5, data, variance=variance))


def test_nor_does_a_family_or_an_ignored_scheme():
    data, blocks = make_trial(200), {"strata": "site", "randomization": "permuted_block"}
    fit = pc.analyze("event ~ arm + offset(log(time))", "arm", 0.5, data, estimator="standardized_rate", **blocks)
    assert codes(fit) >= {"poisson_limit", "randomization_ignored", "strata_only_in_formula"}
