"""Conformance checks for estimators. They run on the data that the estimator's `example` draws."""

from __future__ import annotations

import copy
from typing import Any

import attrs
import numpy as np

from postcard_core.analysis.analyze import analyze
from postcard_core.analysis.preparation import assemble, read_trial
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.specification import specify
from postcard_core.arrays import Array
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.estimator import Estimator, Example
from postcard_core.quiet import recorded_warnings
from postcard_core.toolkit import Linearisable
from postcard_simulation.simulate import simulate_trials
from postcard_testing.common import general_checks, require, require_close

_N = 300
_FIGURES = ["estimate", "std_error", "p_value"]


def _example(estimator: Estimator, n: int = _N, seed: int = 0) -> Example:
    return estimator.example(n, np.random.default_rng(seed))


def _options(estimator: Estimator, example: Example) -> dict[str, Any]:
    return {**example.options, "estimator": estimator.configure(**example.estimator_options)}


def _analysis(estimator: Estimator, example: Example, **more: Any) -> Analysis:
    with recorded_warnings():
        return analyze(example.formula, "arm", 0.5, example.data, by=None, **_options(estimator, example), **more)


def _exercise(estimator: Estimator) -> Array:
    return np.asarray(_analysis(estimator, _example(estimator)).to_frame()[_FIGURES])


def _simulation(estimator: Estimator, n_sim: int, **source: Any) -> Any:
    example = _example(estimator)
    source = source or {"data_fun": lambda n, rng: estimator.example(n, rng).data}
    with recorded_warnings():
        return simulate_trials(
            example.formula, "arm", 0.5, n=_N, n_sim=n_sim, verbose=0, **source, **_options(estimator, example)
        )


def unbiased(estimator: Estimator) -> None:
    """Where the arms do not differ, each tail of its test rejects about as often as it should."""
    replicates = _simulation(estimator, 400).replicates
    require((replicates.failure == "").mean() > 0.95, f"it fails in simulated trials: {max(replicates.failure)}")
    require(replicates.rejected.mean() < 0.11, f"it rejects a true null in {replicates.rejected.mean():.0%} of trials")


def error_matches_spread(estimator: Estimator) -> None:
    """Its standard error is near the standard deviation of its estimates."""
    simulation = _simulation(estimator, 400)
    ratio = simulation.estimated_se / simulation.empirical_se
    require(0.8 < ratio < 1.25, f"its standard error is {ratio:.2f} times the spread of its estimates")


def influence_matches_variance(estimator: Estimator) -> None:
    """If it gives influence values, they have the size of its variance, and foretell how its estimate moves."""
    example = _example(estimator)
    fit = _analysis(estimator, example)
    try:
        values = fit.influence.iloc[:, 0]
    except PostcardError as error:
        is_claimed = getattr(fit.workings.estimates, "influence", None) is not None
        require(not (is_claimed or (estimator.effect and isinstance(estimator, Linearisable))), str(error))
        return
    ratio = values.var() / len(values) / fit.vcov_contrasts.iloc[0, 0]
    require(0.75 < ratio < 1.33, f"its influence values give {ratio:.2f} times its variance")

    # Without the twentieth of the units whose values are highest, the estimate should fall by their share.
    names, highest = values.index.names, values.nlargest(len(values) // 20)
    units = example.data.index if names == example.data.index.names else example.data.set_index(names).index
    rest = _analysis(estimator, attrs.evolve(example, data=example.data[~units.isin(highest.index)]))
    moved = (fit.effects().value[0] - rest.effects().value[0]) / (highest.sum() / (len(values) - len(highest)))
    require(0.3 < moved < 3, f"leaving units out moves its estimate {moved:.2f} times as far as their influence says")


def batch_matches_single(estimator: Estimator) -> None:
    """A trial gets the same result alone as among others, so that simulation tests the real analysis."""
    simulation, example = _simulation(estimator, 3), _example(estimator)
    alone = _analysis(estimator, attrs.evolve(example, data=simulation.replicate_data(2))).to_frame()
    require_close(simulation.replicates[_FIGURES][2:], alone[_FIGURES], "a trial in a batch")


def order_is_irrelevant(estimator: Estimator) -> None:
    """Shuffling the rows leaves the estimate as it is, to a tenth of its error where it draws folds."""
    example = _example(estimator)
    shuffled = attrs.evolve(example, data=example.data.sample(frac=1, random_state=0))
    first, second = _analysis(estimator, example), _analysis(estimator, shuffled)
    require(abs(first.estimate - second.estimate) < 0.1 * first.std_error, "the order of the rows changes the estimate")


def arms_are_symmetric(estimator: Estimator) -> None:
    """Taking the other arm as the reference gives the opposite contrast."""
    example = _example(estimator)
    turned, reverse = _analysis(estimator, example, reference=1), _analysis(estimator, example).contrast(0, 1)
    require(abs(turned.estimate - reverse.estimate) < 0.1 * reverse.std_error, "the reference arm changes the contrast")


def inputs_untouched(estimator: Estimator) -> None:
    """It writes to none of the trials' arrays."""
    example, notes = _example(estimator), Notes()
    spec = specify(example.formula, "arm", 0.5, _options(estimator, example)["estimator"], example.options)
    trial = read_trial(spec, spec.choose_rows(example.data, notes), None, notes)
    trials = assemble(spec, trial.cohort, trial.arms, None, notes, lost_rows=False)
    arrays = [trials.arm, trials.x, trials.arm_shift, *trials.outcomes.arrays.values()]
    before = copy.deepcopy(arrays)
    with np.errstate(all="ignore"):
        spec.method.estimator.estimate(trials, spec.method.settings)
    for now, then in zip(arrays, before, strict=True):
        require(np.array_equal(now, then, equal_nan=True), "it changed the trials' arrays. Copy them first")


def added_effect_is_found(estimator: Estimator) -> None:
    """If it can add an effect to a history, its estimates centre on that effect."""
    if not estimator.supplies("add_effect"):
        return
    fit, history = _analysis(estimator, _example(estimator)), _example(estimator, 3000).data
    effect = float(fit.to_dict()["estimand"]["no_effect"] + 1.5 * fit.std_error)
    simulation = _simulation(estimator, 200, data_hist=history.assign(arm=0), target_effect=effect)
    require(
        abs(simulation.bias) < 0.4 * simulation.empirical_se, f"it adds {effect + simulation.bias:.3g} for {effect:.3g}"
    )


def result_can_be_shown(estimator: Estimator) -> None:
    """Its tables, figure and description make a summary, JSON and a report."""
    fit = _analysis(estimator, _example(estimator))
    require(bool(fit.summary() and fit.to_dict() and fit.report()), "its result cannot be shown")


CHECKS = [
    unbiased,
    error_matches_spread,
    influence_matches_variance,
    batch_matches_single,
    order_is_irrelevant,
    arms_are_symmetric,
    inputs_untouched,
    added_effect_is_found,
    result_can_be_shown,
    *general_checks(_exercise),
]
