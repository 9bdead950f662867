"""Power as a function of sample size, for several models."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_frame, as_numbers
from postcard_core.data.selection import Selection
from postcard_core.display.base import Block, Bullets, Displayed, Grid, Heading, level_text
from postcard_core.errors import Notes, PostcardError
from postcard_core.options import takes
from postcard_core.planning.design import Moments, PlanningOptions, make_design, refuse_other_scale
from postcard_core.planning.marginal import vector
from postcard_core.registry.provenance import Provenance
from postcard_core.serialise import json_notes, plain_dict
from postcard_models.outside_models import predict_with
from postcard_planning.example import example_controls, example_models
from postcard_planning.linear import MeanComparison, ancova

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CELLS = 20_000_000


@attrs.frozen(eq=False, repr=False)
class PowerCurve(Displayed):
    """Power against total sample size.

    Attributes:
        desired_power: The power that `required_n` is for.
        notes: What a reader of the curve should know.
    """

    _ns: Array
    _powers: Mapping[str, Array]
    desired_power: float
    notes: tuple[str, ...] = ()
    _provenance: Provenance = attrs.field(factory=Provenance)
    #: Sizes in whole arms, which a plan sets in place of the first size that reaches the power.
    _required: Mapping[str, int] | None = None

    @property
    def required_n(self) -> dict[str, int | None]:
        """For each model, the smallest of the sizes that reaches the desired power, or `None`."""
        if self._required is not None:
            return dict(self._required)
        enough = {model: self._ns[power >= self.desired_power] for model, power in self._powers.items()}
        return {model: int(sizes[0]) if len(sizes) else None for model, sizes in enough.items()}

    @property
    def provenance(self) -> dict[str, Any]:
        """The assumptions, components and library versions."""
        return self._provenance.to_dict()

    def to_frame(self) -> pd.DataFrame:
        """The columns `model`, `n` and `power`."""
        parts = [pd.DataFrame({"model": model, "n": self._ns, "power": power}) for model, power in self._powers.items()]
        return pd.concat(parts, ignore_index=True)

    def to_dict(self) -> dict[str, Any]:
        """The curve as plain JSON data."""
        fields = {"n": self._ns, "power": self._powers, "desired_power": self.desired_power}
        return plain_dict(
            fields | {"required_n": self.required_n, **json_notes(self.notes), "provenance": self.provenance}
        )

    def plot(self, *, ax: Any = None) -> Figure:
        """The curves, with the desired power and each model's required size marked."""
        return plot_power_curves({"": self}, ax)

    def _blocks(self) -> list[Block]:
        rows = [
            [model, "not reached" if n is None else f"{n:,}", f"{self._powers[model][-1]:.3f}"]
            for model, n in self.required_n.items()
        ]
        return [
            Heading(f"Power for {self._ns[0]:,} to {self._ns[-1]:,} participants"),
            Grid(["Model", f"n for {level_text(self.desired_power)} power", f"Power at {self._ns[-1]:,}"], rows),
            Bullets("Notes", self.notes),
        ]


def plot_power_curves(curves: Mapping[str, PowerCurve], ax: Any = None) -> Figure:
    """One panel for each titled curve."""
    from postcard_planning.curves_plot import Curves, draw_curves

    return draw_curves(
        {title: Curves(c.to_frame(), c.required_n, c.desired_power) for title, c in curves.items()}, ax=ax
    )


def _sizes(ns: Iterable[int]) -> Array:
    if not isinstance(ns, Iterable) or (hasattr(ns, "__len__") and not 0 < len(ns) <= 100_000):  # type: ignore[arg-type]
        raise PostcardError("ns must be a list of 1 to 100,000 sample sizes, such as range(10, 301).")
    return np.unique([checks.whole("A size in ns", n, 2, 10_000_000) for n in ns])


def _labelled(argument: str, items: Any, name: Callable[[int, Any], str]) -> dict[str, Any]:
    if not isinstance(items, Mapping):
        items = {name(i, item): item for i, item in enumerate(items if isinstance(items, list | tuple) else [items], 1)}
    if not items:
        raise PostcardError(f"{argument} is empty. Pass a mapping from labels to at least one.")
    return {str(label): item for label, item in items.items()}


@takes(PlanningOptions)
def repeat_power_marginaleffect(
    target_effect: float,
    exposure_prob: float,
    *,
    model_list: Any = None,
    test_data_fun: Callable[..., Any] | None = None,
    ns: Iterable[int] = range(10, 301),
    desired_power: float = 0.9,
    n_iter: int = 1,
    response: str = "Y",
    seed: int = 0,
    **options: Unpack[PlanningOptions],
) -> PowerCurve:
    """`power_marginaleffect` over sample sizes and models, averaged over `n_iter` samples.

    Each sample is drawn once, and its first `n` rows serve for size `n` under every model. That keeps the curves
    smooth and comparable. Without `model_list` and `test_data_fun`, it runs the paper's example.

    Args:
        target_effect: As for `power_marginaleffect`.
        exposure_prob: As for `power_marginaleffect`.
        model_list: A mapping from labels to fitted models: prognostic models, statsmodels results, scikit-learn
            estimators, or functions of a data frame.
        test_data_fun: `test_data_fun(n)` returns a frame of `n` independent controls. If it has an argument
            `rng`, it is given a generator made from `seed`.
        ns: The total sample sizes.
        desired_power: The power for `required_n`.
        n_iter: The number of samples.
        response: The outcome's column.
        seed: The seed of the samples.
        **options: Those of `PlanningOptions`.
    """
    design, sizes, notes = make_design(target_effect, exposure_prob, options), _sizes(ns), Notes()
    desired_power, seed = checks.number("desired_power", desired_power, 0, 1), checks.whole("seed", seed)
    largest = int(sizes[-1])
    n_iter = checks.whole("n_iter", n_iter, 1, max(1, _MOST_CELLS // largest))
    if model_list is None or test_data_fun is None:
        absent = " and ".join(
            name for name, value in (("model_list", model_list), ("test_data_fun", test_data_fun)) if value is None
        )
        notes.add(f"The paper's example stands in for {absent}: Y = 1 + 3 log(X) + noise.", code="example_data")
    models = _labelled(
        "model_list", example_models(seed) if model_list is None else model_list, lambda i, _: f"model {i}"
    )
    draw: Callable[..., Any] = test_data_fun or example_controls
    takes_rng = callable(draw) and "rng" in inspect.signature(draw).parameters
    if not takes_rng:
        checks.takes("test_data_fun", draw, "n")
    y = np.empty((n_iter, largest))
    errors = np.empty((len(models), n_iter, len(sizes)))
    for row, rng in enumerate(np.random.default_rng(seed).spawn(n_iter)):
        frame = as_frame(draw(largest, rng=rng) if takes_rng else draw(largest), "The result of test_data_fun")
        if len(frame) != largest:
            raise PostcardError(f"test_data_fun({largest}) returned {len(frame):,} rows, but must return {largest:,}.")
        column = Table.read(frame, [response], "the test data (name the outcome with response=...)")[response]
        y[row] = vector(response, as_numbers(response, column))
        for position, model in enumerate(models.values()):
            predicted = predict_with(model, frame, [response], notes)
            if row == 0 and largest >= 30 and np.ptp(y[row]):
                refuse_other_scale(y[row], predicted, design.settle(y[row], Notes()).bounds)
            squared = (y[row] - predicted) ** 2
            errors[position, row] = np.cumsum(squared)[sizes - 1] / sizes

    design = design.settle(y.ravel(), notes)
    shifted = y - y[:, :1]  # keeps the running variance accurate, and exactly 0 for equal values
    mean = np.cumsum(shifted, axis=1)[:, sizes - 1] / sizes
    variance = np.maximum(np.cumsum(shifted**2, axis=1)[:, sizes - 1] - sizes * mean**2, 0) / (sizes - 1)
    function = design.power_function(design.quantities(Moments(mean + y[:, :1], variance, errors)))
    power = function.power(sizes, design.target_effect)
    if (undefined := np.isnan(power).any(axis=(0, 1))).any():
        notes.add(
            f"In some samples of up to {sizes[undefined][-1]:,} controls the power is undefined, as with no events. "
            "They count as power 0.",
            code="undefined_power",
        )
    powers = dict(zip(models, np.nan_to_num(power).mean(axis=1), strict=True))
    fields = attrs.asdict(design, recurse=False)
    not_settings = ("estimand", "family", "tolerance", "bounds", "kappa_follows", "own_scale")
    settings = {name: value for name, value in fields.items() if name not in not_settings}
    settings |= {"score_test": None, "covariates": None}  # a curve is for Wald's test in a large trial
    record = attrs.evolve(design.provenance(), settings=settings, seed=seed, more={"n_iter": n_iter})
    return PowerCurve(sizes, powers, desired_power, notes.release(), record)


def repeat_power_linear(
    ate: float,
    formula_list: Any = None,
    train_data: Any = None,
    *,
    power_fun: Any = "power_gs",
    ns: Iterable[int] = range(10, 301),
    desired_power: float = 0.9,
    inflation: float = 1,
    deflation: float = 1,
    r: float = 1,
    margin: float = 0,
    alpha: float = 0.05,
    alternative: str | None = None,
    participant: str | Sequence[str] | None = None,
    subset: str | None = None,
) -> PowerCurve:
    """`power_gs` or `power_nc` over sample sizes, with the `variance_ancova` of each formula.

    Args:
        ate: The true difference in means.
        formula_list: A mapping from labels to formulas, without the arm. By default `Y ~ 1` and `Y ~ X`.
        train_data: Historical controls. By default the paper's example.
        power_fun: `"power_gs"`, or `"power_nc"` with `n` less the coefficients and the arm as degrees of freedom.
        ns: The total sample sizes.
        desired_power: The power for `required_n`.
        inflation: As for `variance_ancova`.
        deflation: As for `variance_ancova`.
        r: As for `power_gs`.
        margin: As for `power_gs`.
        alpha: As for `power_gs`.
        alternative: As for `power_gs`.
        participant: The column, or columns, that identify a participant. A repeat is then an error.
        subset: A condition that chooses the rows, as for `rctglm`.
    """
    name = checks.choice("power_fun", getattr(power_fun, "__name__", power_fun), ("power_gs", "power_nc"))
    sizes, notes, powers = _sizes(ns), Notes(), {}
    test: dict[str, Any] = {"ate": ate, "r": r, "margin": margin, "alpha": alpha, "alternative": alternative}
    if train_data is None:
        train_data = example_controls(2000, np.random.default_rng(0))
        notes.add(
            "No train_data was given, so the paper's example stands in: Y = 1 + 3 log(X) + noise.", code="example_data"
        )
    formulas = {"ANOVA": "Y ~ 1", "ANCOVA": "Y ~ X"} if formula_list is None else formula_list
    for label, formula in _labelled("formula_list", formulas, lambda _, text: str(text)).items():
        variance, used = ancova(formula, train_data, inflation, deflation, Selection.of(participant, subset), notes)
        if name == "power_nc" and sizes[0] < used + 2:
            raise PostcardError(
                f"{label!r} needs at least {used + 2} participants, but ns starts at {sizes[0]}. Start it higher."
            )
        comparison = MeanComparison.checked(variance, ate, r, margin, alpha, alternative)
        notes.merge(comparison.notes())
        powers[label] = np.array(
            [comparison.normal_power(n) if name == "power_gs" else comparison.t_power(n, n - used - 1) for n in sizes]
        )
    record = Provenance(settings=test | {"power_fun": name, "inflation": inflation, "deflation": deflation})
    return PowerCurve(sizes, powers, checks.number("desired_power", desired_power, 0, 1), notes.release(), record)
