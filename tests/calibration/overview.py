"""The calibration page's first table: every estimator's default analysis, from the results that its own page shows."""

import pandas as pd


def default_cells(docs):
    """For each estimator: its cells, with the tails as `low` and `high`, and the page that shows them."""

    def read(name, **columns):
        return pd.read_csv(docs / f"calibration-{name}.csv").rename(columns=columns)

    tails = read("tails", below="low", above="high")
    level = read("level", below="low", above="high").query("variance == 'small_sample'")
    survival = read("survival", lower="low", upper="high").query("kind == 'level' and variant == 'default'")
    visits = read("visits").query("kind == 'level'")
    ordinal = read("ordinal").query("kind == 'level'")
    strata = read("sparse-strata").query("kind == 'level' and column == '`ate`'")
    learned = read("cross-fit")
    here = "#trials-as-people-run-them"
    found = {
        "glm": (pd.concat([tails[tails.method == "default"], level]), here),
        "standardized_rate": (tails[tails.method == "standardized_rate"], here),
    }
    for name, cells in survival.groupby("estimator", sort=False):
        found[name] = (cells, "calibration-survival.md")
    for name in ("mmrm", "doubly_robust", "conditional_mean"):
        found[name] = (visits[visits.method == f"`{name}`"], "calibration-visits.md")
    return found | {
        "mann_whitney": (
            ordinal[~ordinal.scenario.str.contains("influence")],
            "ordinal.md#does-the-test-hold-its-level",
        ),
        "cluster": (read("clusters").query("kind == 'level'"), "clusters.md#does-it-hold-its-level-and-power"),
        "mantel_haenszel": (strata, "sparse-strata.md#which-variance"),
        "cross_fit": (
            learned[~learned.setting.str.contains("influence|negative coefficients")],
            "cross-fitting.md#does-the-test-hold-its-level",
        ),
    }


def overview_rows(docs, highest):
    for name, (cells, page) in default_cells(docs).items():
        worse = cells[["low", "high"]].max(axis=1)
        typical = pd.concat([cells.low, cells.high]).median()
        sizes = f"{cells.n.min():,}-{cells.n.max():,}"
        yield [
            f"[`{name}`]({page})",
            len(cells),
            sizes,
            f"{typical:.1%}",
            (worse > highest).sum(),
            f"{worse.max():.1%}",
        ]
