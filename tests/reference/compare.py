"""Our numbers beside R's. `python -m tests.reference.compare` prints the tables of `docs/validation.md`."""

import json
import warnings
from pathlib import Path

import numpy as np

import postcard_core as pc
from tests.reference import trials

CASES = json.loads(Path(__file__).with_name("r_values.json").read_text())


def figures(case):
    """`{name: (ours, R's)}` for one case."""
    data, call, expected = getattr(trials, case["trial"])() if "trial" in case else None, case["call"], case["expect"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)  # some cases give an unlikely allocation on purpose
        if "function" in case:
            inputs = {} if data is None else {"data": data}
            if "covariate" in case:
                y, x = data.query("arm == 0")[["y", case["covariate"]]].to_numpy(float).T
                inputs = {"response": y, "predictions": np.polynomial.Polynomial.fit(x, y, 1)(x)}
            return {"value": (float(getattr(pc, case["function"])(**inputs, **call)), expected["value"])}
        fit = pc.rctglm(data=data, **call)
    found = {("mean", str(arm)): (mean, expected["means"][str(arm)]) for arm, mean in fit.means_counterfactual.items()}
    for row in fit.to_frame().to_dict("records"):
        found |= {(name, str(row["arm"])): (row[name], r) for name, r in expected["contrasts"][str(row["arm"])].items()}
    return found


def _option(value):
    return " ".join(map(str, value.values())) if isinstance(value, dict) else str(value)


def tables():
    effects = [
        "| Trial | Formula | Options | Peer | Estimate | Peer's | SE | Peer's |",
        "|---|---|---|---|--:|--:|--:|--:|",
    ]
    planning = ["| Function | Arguments | Ours | postcard's |", "|---|---|--:|--:|"]
    for case in CASES:
        found, call = figures(case), case["call"]
        if "function" in case:
            arguments = [case["trial"]] if "trial" in case else []
            arguments += [
                f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}" for key, value in call.items()
            ]
            planning.append(
                "| `{}` | {} | {:.6g} | {:.6g} |".format(case["function"], ", ".join(arguments), *found["value"])
            )
            continue
        options = [_option(call[key]) for key in ("family", "estimand_fun", "variance", "randomization") if key in call]
        options += ["no augmentation"] * ("augment" in call) + ["probability 0.45"] * (call["exposure_prob"] == 0.45)
        for arm in case["expect"]["contrasts"]:
            numbers = " | ".join(f"{value:.5g}" for name in ("estimate", "std_error") for value in found[name, arm])
            trial = case["trial"] + f" ({arm})" * (arm != "1")
            effects.append(f"| {trial} | `{call['formula']}` | `{', '.join(options)}` | {case['source']} | {numbers} |")
    return "\n".join(effects), "\n".join(planning)


if __name__ == "__main__":
    print(*tables(), sep="\n\n")
