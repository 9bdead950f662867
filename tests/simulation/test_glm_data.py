import numpy as np
import pandas as pd
import pytest

import postcard_core as pc


@pytest.mark.parametrize(
    ("family", "arguments", "mean", "variance"),
    [
        ("gaussian", {"sd": 2}, 0.5, 4),
        ("binomial", None, 0.62246, 0.23500),
        ("poisson", None, 1.64872, 1.64872),
        ("negative_binomial", {"theta": 2}, 1.64872, 1.64872 + np.e / 2),
        ("gamma", {"shape": 5}, 2, 4 / 5),
        ("inverse_gaussian", {"shape": 10}, 2**0.5, 2**1.5 / 10),
    ],
)
def test_moments(family, arguments, mean, variance):
    y = pc.glm_data(
        "Y ~ b0 + b1*X^2", family=family, family_args=arguments, seed=0, b0=0.1, b1=0.1, X=np.full(100_000, 2)
    ).Y
    squares = (y - mean) ** 2
    assert abs(y.mean() - mean) < 4 * y.sem() and abs(squares.mean() - variance) < 4 * squares.sem()


def test_arrays_become_columns_and_the_seed_decides():
    def draw(seed):
        return pc.glm_data("Y ~ b*X", b=2, X=pd.Series([1, 2], index=[5, 3]), site=["a", "b"], seed=seed)

    assert list(draw(0)) == ["Y", "X", "site"] and draw(0).equals(draw(0)) and not draw(0).equals(draw(1))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ b*X", {}, "uses 'b', which was not passed"),
        ("Y ~ X", {"sd": 2}, "put it in family_args"),
        ("Y ~ X", {"Z": [1, 2, 3]}, "same length"),
        ("Y ~ X", {"family": "negative_binomial"}, "needs theta"),
        ("Y ~ X", {"family_args": {"sigma": 1}}, "no option 'sigma'"),
        ("Y ~ -X", {"family": "gamma"}, "outside the range"),
        ("Y ~ log(-X)", {}, "undefined"),
        ("Y ~ 100*X", {"family": "poisson"}, "smaller coefficients"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.glm_data(formula, X=[1.0, 2.0], **options)
