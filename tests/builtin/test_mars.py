"""MARS against brute-force least squares, known functions and invariances."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

from postcard_builtin.mars import MARS, knots
from postcard_builtin.mars.basis import basis
from postcard_builtin.mars.forward import ForwardPass, Settings
from postcard_builtin.mars.prune import prune
from postcard_core import PostcardError

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def sample(seed, rows=120):
    """Two continuous columns, a heavily tied one and a dummy, with an outcome and weights."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(rows, 2)), rng.integers(0, 6, rows), rng.integers(0, 2, rows)])
    mean = 2 * np.abs(X[:, 0]) + X[:, 0] * X[:, 1] + X[:, 3] * np.maximum(X[:, 2] - 2, 0)
    return X, mean + rng.normal(scale=0.3, size=rows), rng.uniform(0.2, 3, rows)


def least_squares(B, y, weights):
    root = np.sqrt(weights)
    coef, _, rank, _ = np.linalg.lstsq(B * root[:, None], y * root, rcond=1e-9)
    return coef, weights @ (y - B @ coef) ** 2, rank


def naive_gcv(B, y, weights, penalty):
    _, rss, rank = least_squares(B, y, weights)
    return rss * len(y) / (len(y) - rank - penalty * (rank - 1) / 2) ** 2


def naive_candidates(X, terms, degree, end_span):
    """Yield the columns of every allowed step, trying each distinct value as a knot."""
    for term, parent in zip(terms, basis(X, terms).T, strict=True):
        if len(term) == degree:
            continue
        span = 2 * end_span if term else end_span
        for column in set(range(X.shape[1])) - {factor[0] for factor in term}:
            x = X[:, column]
            seen = x[parent != 0]
            if not term or min((seen > seen.min()).sum(), (seen < seen.max()).sum()) >= span:
                yield [parent * x]
            for knot in np.unique(seen):
                if min((seen > knot).sum(), (seen < knot).sum()) >= span:
                    yield [parent * np.maximum(x - knot, 0), parent * np.maximum(knot - x, 0)]


@parametrize_with_checks(
    [MARS()],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "Weights are precisions: GCV counts each row once."
    },
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_basis_by_hand():
    terms = [[], [[0, 2.0, 1]], [[0, 2.0, -1]], [[1, 1.0, 0]], [[0, 2.0, 1], [1, 1.0, 0]]]
    assert_array_equal(basis([[0.5, 4], [5, -1]], terms), [[1, 0, 1.5, 3, 0], [1, 3, 0, -2, -6]])


@pytest.mark.parametrize(
    ("X", "factor", "message"),
    [([1.0], [0, 0, 1], "shape"), ([[1.0]], [1, 0, 1], "column 1"), ([[1.0]], [0, 0, 2], "direction 2")],
)
def test_basis_rejects_terms_that_do_not_fit(X, factor, message):
    with pytest.raises(PostcardError, match=message):
        basis(X, [[factor]])


def test_knot_grid_sums_match_direct_sums_across_blocks(monkeypatch):
    monkeypatch.setattr(knots, "BLOCK_CELLS", 1)
    X, y, weights = sample(0, rows=3000)
    X[:, 1] += 1e9
    support = X[:, 0] > -0.5
    grid = knots.KnotGrid(X, np.argsort(X.T), support, min_span=1, end_span=5)
    assert grid.knots.shape[1] <= knots.MAX_KNOTS + 1
    vectors = np.column_stack([y, weights])
    _, first, second = grid.moments(vectors, 2)
    hinges = np.maximum(X[support].T[:, None] - grid.knots[..., None], 0)
    assert_allclose(first, hinges @ vectors[support], rtol=1e-10)
    assert_allclose(second, hinges**2 @ vectors[support], rtol=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_each_forward_step_is_the_best_by_brute_force(degree):
    X, y, weights = sample(degree, rows=70)
    options = Settings(degree, max_terms=14, penalty=3, threshold=0, min_span=1, end_span=3)
    terms, _ = ForwardPass(X, y, weights, options, np.zeros(4, dtype=np.int32)).run()
    size = 1
    while size <= 12:
        B = basis(X, terms[:size])
        models = (np.column_stack([B, *new]) for new in naive_candidates(X, terms[:size], degree, 3))
        best = min(naive_gcv(M, y, weights, 3) for M in models if least_squares(M, y, weights)[2] > size)
        is_pair = size + 1 < len(terms) and terms[size + 1][-1][2] == -1
        size += 2 if is_pair else 1
        assert naive_gcv(basis(X, terms[:size]), y, weights, 3) == pytest.approx(best, rel=1e-8)


@quick
@given(seeds, st.sampled_from([0, 2, 3]))
def test_pruning_matches_brute_force(seed, penalty):
    rng = np.random.default_rng(seed)
    B = np.column_stack([np.ones(60), rng.normal(size=(60, 8)) + rng.normal(size=(60, 1))])
    y, weights = B[:, 1:4] @ [1, -0.5, 0.2] + rng.normal(size=60), np.ones(60)
    path = [list(range(9))]
    while len(path[-1]) > 1:
        smaller = [[term for term in path[-1] if term != dropped] for dropped in path[-1][1:]]
        path.append(min(smaller, key=lambda subset: least_squares(B[:, subset], y, weights)[1]))
    expected = min(path, key=lambda subset: naive_gcv(B[:, subset], y, weights, penalty))
    kept, coef = prune(np.linalg.qr(np.column_stack([B, y]), mode="r"), 60, penalty)
    assert kept == expected
    assert_allclose(coef, least_squares(B[:, kept], y, weights)[0], atol=1e-10)


def test_recovers_a_hinge_interaction_exactly():
    X = np.indices((11, 11, 3)).reshape(3, -1).T.astype(float)
    y = 5 + np.maximum(X[:, 0] - 4, 0) * (3 + 0.5 * np.maximum(6 - X[:, 1], 0))
    model = MARS().fit(X, y)
    assert model.terms_ == [[], [[0, 4, 1]], [[0, 4, 1], [1, 6, -1]]]
    assert_allclose(model.coef_, [5, 3, 0.5], rtol=1e-10)


@pytest.mark.parametrize("rows", [5, 35, 500])
def test_a_line_stays_a_line_beyond_the_data(rows):
    X = np.random.default_rng(0).normal(size=(rows, 3))
    model = MARS().fit(X, 1 + 2 * X[:, 1])
    assert model.terms_ == [[], [[1, X[:, 1].min(), 0]]]
    assert_allclose(model.predict([[0, -50, 0], [0, 50, 0]]), [-99, 101])


def test_35_rows_find_a_bend():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(-1, 1, (35, 5)), rng.uniform(-1, 1, (500, 5))
    model = MARS().fit(X, 5 * np.abs(X[:, 0]) + rng.normal(scale=0.3, size=35))
    assert model.score(new, 5 * np.abs(new[:, 0])) > 0.8


def test_constant_data_give_the_mean():
    X, y, weights = sample(0)
    for data, outcome in [(X, np.full(len(y), 0.1)), (np.ones_like(X), y)]:
        model = MARS().fit(data, outcome, weights)
        assert model.terms_ == [[]]
        assert_allclose(model.coef_, [np.average(outcome, weights=weights)])


def test_limits_on_degree_and_size():
    X, y, _ = sample(0)
    assert max(map(len, MARS(degree=1).fit(X, y).terms_)) == 1
    assert all(len(MARS(max_terms=limit).fit(X, y).terms_) <= limit for limit in range(1, 6))
    assert MARS(threshold=1).fit(X, y).terms_ == [[]]


@quick
@given(seeds)
def test_stored_terms_refit_to_the_same_model(seed):
    X, y, weights = sample(seed)
    model = MARS().fit(X, y, weights)
    terms = json.loads(json.dumps(model.terms_))
    assert terms == model.terms_ == MARS().fit(X, y, weights).terms_
    assert_allclose(model.coef_, least_squares(basis(X, terms), y, weights)[0], rtol=1e-7)


@quick
@given(seeds, st.sampled_from([1e-50, 1e-9, 3, 1e12, 1e50]))
def test_units_and_row_order_do_not_matter(seed, scale):
    X, y, weights = sample(seed)
    moved = (X + 1000) * scale
    model = MARS().fit(moved[::-1], y[::-1] / scale, weights[::-1] * scale)
    assert_allclose(model.predict(moved) * scale, MARS().fit(X, y, weights).predict(X), atol=1e-7)


@quick
@given(seeds)
def test_idle_columns_and_weightless_rows_change_nothing(seed):
    X, y, weights = sample(seed)
    weights[:20] = 0
    padded = np.column_stack([X, X[:, 0], np.full(len(y), 7)])
    assert MARS().fit(padded, y, weights).terms_ == MARS().fit(X[20:], y[20:], weights[20:]).terms_


@settings(quick, max_examples=40)
@given(seeds, st.integers(1, 150), st.booleans(), st.sampled_from([1e-200, 1, 1e200]))
def test_awkward_data_fit_no_worse_than_the_mean(seed, rows, binary, scale):
    X, y, _ = sample(seed, rows)
    X = scale * np.column_stack([X, 1 - X[:, 3], np.exp(8 * X[:, 1]), X[:, 0] + 1e-9 * X[:, 1]])
    y = (y > 2).astype(float) if binary else y
    assert np.mean((y - MARS().fit(X, y).predict(X)) ** 2) <= y.var() + 1e-12


@pytest.mark.parametrize(
    "option", [{"degree": 0}, {"degree": None}, {"max_terms": 2.5}, {"penalty": -1}, {"threshold": np.nan}]
)
def test_bad_parameters_are_named(option):
    with pytest.raises(PostcardError, match=next(iter(option))):
        MARS(**option).fit(*sample(0))


def test_negative_weights_are_rejected():
    X, y, weights = sample(0)
    with pytest.raises(PostcardError, match="negative"):
        MARS().fit(X, y, weights - 1)
