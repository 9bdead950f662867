import numpy as np

import postcard_core as pc
from postcard_core.testing import conformance_tests

test_conformance = conformance_tests("postcard-xgboost")


def test_a_saved_model_gives_the_same_probabilities(tmp_path):
    history = pc.glm_data("y ~ 2*x", family="binomial", x=np.linspace(-2, 2, 200), seed=0)
    model = pc.fit_best_learner("y ~ x", history, learners=["xgboost"], family="binomial")
    model.save(tmp_path / "model.json")
    scores = pc.load_prognostic_model(tmp_path / "model.json").predict(history)
    assert np.array_equal(scores, model.predict(history))
    assert 0 < scores[0] < 0.2 and 0.8 < scores[-1] < 1
