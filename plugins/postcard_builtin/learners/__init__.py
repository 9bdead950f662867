"""The built-in learners. Each factory imports its library when it is first called."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import postcard_core as pc
from postcard_builtin.learners import stored
from postcard_core.toolkit import check_number

#: The only words among the built-in learners' options.
_WORDS = {"max_features": ("sqrt", "log2")}


class _TypedLearner(pc.Learner):
    """A learner whose options are numbers. LightGBM would read text as a list of further options."""

    def configure(self, /, **options: Any) -> Self:
        learner = super().configure(**options)
        for row in (learner.options, *learner.grid):
            for name, value in row.items():
                is_word = isinstance(value, str) and value in _WORDS.get(name, ())
                if value is not None and not is_word:
                    check_number(f"{name} of the learner {self.name!r}", value)
        return learner


def glm(family: pc.Family) -> Any:
    from postcard_builtin.learners.linear import Glm

    return Glm(family)


def elastic_net(family: pc.Family, penalty: float = 0.01, l1_ratio: float = 0.5) -> Any:
    from postcard_builtin.learners.linear import ElasticNet

    return ElasticNet(family, penalty, l1_ratio)


def mars(family: pc.Family, degree: int = 3, threshold: float = 0.001, max_terms: int | None = None) -> Any:
    from postcard_builtin.learners.linear import MarsGlm

    return MarsGlm(family, degree, threshold, max_terms)


def linear_svm(family: pc.Family, cost: float = 1, margin: float = 0.1) -> Any:
    from postcard_builtin.learners.linear import LinearSvm

    return LinearSvm(family, cost, margin)


def lightgbm(
    family: pc.Family,
    n_estimators: int = 100,
    max_depth: int = 3,
    learning_rate: float = 0.1,
    min_child_samples: int | None = None,
) -> Any:
    from postcard_builtin.learners.trees import Boosting

    return Boosting(family, n_estimators, max_depth, learning_rate, min_child_samples)


def random_forest(
    family: pc.Family, n_estimators: int = 200, min_samples_leaf: int = 5, max_features: float = 0.5
) -> Any:
    from postcard_builtin.learners.trees import Forest

    return Forest(family, n_estimators, min_samples_leaf, max_features)


def _learner(factory: Callable[..., Any], description: str, grid: Any = None, path: str | None = None) -> pc.Learner:
    return _TypedLearner(
        name=factory.__name__,
        description=description,
        factory=factory,
        grid=grid,
        path=path,
        uses_family=True,
        dump=stored.dump,
        load=stored.load,
    )


LEARNERS = [
    _learner(glm, "A generalised linear model"),
    _learner(
        elastic_net,
        "A GLM with an elastic-net penalty",
        {"penalty": [0.5, 0.3, 0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 0.003, 0.001]},
        path="penalty",
    ),
    _learner(
        mars,
        "Multivariate adaptive regression splines",
        [{"degree": 1}, {"degree": 2, "threshold": 0.01}, {"degree": 3}],
    ),
    _learner(lightgbm, "Boosted trees", {"n_estimators": range(25, 501, 25)}, path="n_estimators"),
    _learner(random_forest, "A random forest", {"min_samples_leaf": [5, 10, 20]}),
    _learner(linear_svm, "A linear support vector machine", {"cost": [0.01, 0.1, 1]}),
]
