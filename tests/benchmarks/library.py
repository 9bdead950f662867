"""The default library beside its peers: `python -m tests.benchmarks.library`. It needs R's earth."""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.linear_model import ElasticNet, LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import postcard_core as pc
from postcard_builtin.mars import MARS
from tests.benchmarks.mars import rmse
from tests.benchmarks.problems import earth, friedman1, problems
from tests.benchmarks.timing import print_table, seconds

FOLDS = KFold(5, shuffle=True, random_state=0)
TREES = LGBMRegressor(max_depth=3, num_leaves=8, learning_rate=0.1, n_jobs=1, verbosity=-1)
ROUNDS = range(25, 501, 25)


def frame(x):
    return pd.DataFrame(x).add_prefix("x")


def ours(x, y):
    return pc.fit_best_learner("y ~ .", frame(x).assign(y=y), verbose=0)


def grid_search(x, y):
    """The same candidates, as scikit-learn's and LightGBM's own estimators and our MARS."""
    library = pc.default_learners()
    largest = np.abs(np.corrcoef(x.T, y)[-1, :-1]).max() / 0.5
    candidates = [
        {"model": [LinearRegression()]},
        {"model": [ElasticNet()], "model__alpha": [largest * row["penalty"] for row in library["elastic_net"].grid]},
        {"model": [MARS(**row) for row in library["mars"].grid]},
        {"model": [TREES], "model__n_estimators": ROUNDS, "model__min_child_samples": [min(20, max(3, len(y) // 50))]},
    ]
    pipeline = Pipeline([("scale", StandardScaler()), ("model", LinearRegression())])
    return GridSearchCV(pipeline, candidates, cv=FOLDS, scoring="neg_root_mean_squared_error").fit(x, y / y.std())


def main(repeats=5):
    errors, speed = defaultdict(list), {}
    for repeat in range(repeats):
        for name, x, y, new, truth in problems(repeat):
            tuned = GridSearchCV(TREES, {"n_estimators": ROUNDS}, cv=FOLDS, scoring="neg_root_mean_squared_error")
            predictions = (
                ours(x, y).predict(frame(new)),
                earth(x, y, new)[0],
                LinearRegression().fit(x, y).predict(new),
                tuned.fit(x, y).predict(new),
            )
            errors[name].append([rmse(predicted, truth) for predicted in predictions])
            if not repeat:
                speed[name] = seconds(lambda x=x, y=y: grid_search(x, y), 2) / seconds(lambda x=x, y=y: ours(x, y), 2)
    rows = []
    for name, values in errors.items():
        means = np.mean(values, axis=0)
        rows.append(
            [name, *(f"{mean:.3f}" for mean in means), f"{means[0] / means[1:].min():.3f}", f"{speed[name]:.1f}"]
        )
    header = [
        "Problem",
        "Library",
        "earth",
        "Linear",
        "Tuned LightGBM",
        "Ratio to the best",
        "Times as fast as GridSearchCV",
    ]
    print_table(header, rows)
    small, large = (seconds(lambda n=n: ours(*friedman1(np.random.default_rng(0), n)), 1) for n in (10_000, 100_000))
    print(
        f"Friedman 1 takes {small:.1f} s at 10,000 rows and {large:.1f} s at 100,000: {large / small:.1f} times as "
        "long.\n"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # LightGBM's remarks on feature names
    with threadpool_limits(1):
        main()
