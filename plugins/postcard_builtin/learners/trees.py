"""Learners made of trees: LightGBM's boosting and scikit-learn's random forest."""

from __future__ import annotations

from typing import Any

import numpy as np

import postcard_core as pc
from postcard_builtin.learners.base import Sample, StoredEstimator, range_link
from postcard_builtin.learners.stored import Array, mean_from
from postcard_core.toolkit import as_link, check_number, check_whole


class Boosting(StoredEstimator):
    """Gradient boosting with squared error, cross-entropy or Poisson loss, by the family's range."""

    def __init__(
        self,
        family: pc.Family,
        n_estimators: int = 100,
        max_depth: int = 3,
        learning_rate: float = 0.1,
        min_child_samples: int | None = None,
        random_state: int | None = None,
    ) -> None:
        self.family, self.n_estimators, self.max_depth = family, n_estimators, max_depth
        self.learning_rate, self.min_child_samples, self.random_state = (
            learning_rate,
            min_child_samples,
            random_state,
        )

    def _train(self, sample: Sample, rounds: int) -> tuple[Any, float, float]:
        """The booster, and the `base` and `scale` that turn its raw score into the linear predictor.

        LightGBM holds outcomes in single precision, so it is given them standardised.
        """
        import lightgbm

        x, y, weights = sample.x, sample.y, sample.weights
        link, mean = range_link(self.family), sample.mean
        objective, label, start = {
            "identity": ("l2", (y - mean) / y.std(), 0.0),
            "log": ("poisson", y / (mean or 1), 0.0),
            "logit": ("cross_entropy", y, float(as_link("logit").link(mean)) if link == "logit" else 0.0),
        }[link]
        # LightGBM's 20 is too coarse for a few hundred rows, and allows no split at all in 35.
        smallest_leaf = self.min_child_samples or min(20, max(3, len(y) // 50))
        depth = check_whole("max_depth", self.max_depth, 1, 15)
        # LightGBM joins these into one text and splits it again, so each must be known to be a number.
        params = {
            "objective": objective,
            "learning_rate": check_number("learning_rate", self.learning_rate, 0),
            "max_depth": depth,
            "num_leaves": 2**depth,
            "min_data_in_leaf": check_whole("min_child_samples", smallest_leaf, 1),
            "min_data_in_bin": 1 if len(y) < 200 else 3,
            "feature_pre_filter": False,
            "num_threads": 1,
            "deterministic": True,
            "force_col_wise": True,
            "seed": check_whole("random_state", self.random_state or 0),
            "verbosity": -1,
        }
        data = lightgbm.Dataset(x, label, weight=weights, init_score=np.full(len(y), start), params=params)
        booster = lightgbm.train(params, data, check_whole("n_estimators", rounds, 1), keep_training_booster=True)
        return booster, float(as_link(link).link(mean)), float(y.std()) if link == "identity" else 1.0

    def _state(self, sample: Sample) -> dict[str, Any]:
        booster, base, scale = self._train(sample, self.n_estimators)
        trees = [_flatten(tree["tree_structure"], scale) for tree in booster.dump_model()["tree_info"]]
        return {
            "kind": "trees",
            "link": range_link(self.family),
            "base": base,
            "single": False,
            "trees": trees,
        }

    def _path(self, sample: Sample, values: list[Any]) -> Any:
        stops = sorted({check_whole("n_estimators", value, 1) for value in values})
        booster, base, scale = self._train(sample, stops[-1])

        def predict(new: Array) -> Array:
            new, eta, found = np.ascontiguousarray(new), np.full(len(new), base), {}
            for start, stop in zip([0, *stops], stops, strict=False):
                if start < booster.current_iteration():  # boosting ends early once no split is left
                    eta = eta + scale * booster.predict(new, start, stop - start, raw_score=True, num_threads=1)
                found[stop] = eta
            return mean_from(range_link(self.family), np.array([found[value] for value in values]))

        return predict


def _flatten(root: dict[str, Any], scale: float) -> dict[str, list[Any]]:
    """LightGBM's nested tree as lists, parents before children."""
    tree: dict[str, list[Any]] = {"feature": [], "value": [], "left": [], "right": []}
    nodes = [root]
    for node in nodes:
        if "leaf_value" in node:
            row = (-1, scale * node["leaf_value"], 0, 0)
        else:
            row = (node["split_feature"], float(node["threshold"]), len(nodes), len(nodes) + 1)
            nodes += [node["left_child"], node["right_child"]]
        for column, value in zip(tree.values(), row, strict=True):
            column.append(value)
    return tree


class Forest(StoredEstimator):
    """A regression forest. For a bounded outcome each leaf gets half a row of the mean, so none is on a bound."""

    def __init__(
        self,
        family: pc.Family,
        n_estimators: int = 200,
        min_samples_leaf: int = 5,
        max_features: float = 0.5,
        random_state: int | None = None,
    ) -> None:
        self.family, self.n_estimators, self.min_samples_leaf = family, n_estimators, min_samples_leaf
        self.max_features, self.random_state = max_features, random_state

    def _state(self, sample: Sample) -> dict[str, Any]:
        from sklearn.ensemble import RandomForestRegressor

        x, y, weights = sample.x, sample.y, sample.weights
        mean, spread = sample.mean, y.std()
        prior = 0 if range_link(self.family) == "identity" else 0.5
        forest = RandomForestRegressor(
            self.n_estimators,
            min_samples_leaf=self.min_samples_leaf,
            max_features=self.max_features,
            max_leaf_nodes=2000 if len(y) > 10_000 else None,  # bounds the size of a saved model
            random_state=self.random_state or 0,
        ).fit(x, (y - mean) / spread, None if np.ptp(weights) == 0 else weights)
        trees = []
        for tree in (estimator.tree_ for estimator in forest.estimators_):
            leaf, size = tree.children_left < 0, tree.weighted_n_node_samples
            lift = tree.value[:, 0, 0] * spread * size / (size + prior) / self.n_estimators
            trees.append(
                {
                    "feature": np.where(leaf, -1, tree.feature).tolist(),
                    "value": np.where(leaf, lift, tree.threshold).tolist(),
                    "left": np.maximum(tree.children_left, 0).tolist(),
                    "right": np.maximum(tree.children_right, 0).tolist(),
                }
            )
        return {"kind": "trees", "link": "identity", "base": mean, "single": True, "trees": trees}
