"""Differences and ratios of arm means. Derivatives are written out, so that these need no sympy."""

import math

import postcard_core as pc

_ODDS_RATIO = "psi1 * (1 - psi0) / (psi0 * (1 - psi1))"


def _ratios(name: str, words: str, high: float) -> list[pc.Estimand]:
    return [
        pc.Estimand(
            name=name,
            description=words.capitalize(),
            fun="psi1 / psi0",
            deriv0="-psi1 / psi0^2",
            deriv1="1 / psi0",
            inverse="target_effect * psi0",
            scale="log",
            domain=(0, high),
        ),
        pc.Estimand(
            name=f"log_{name}",
            description=f"Log {words}",
            fun="log(psi1 / psi0)",
            deriv0="-1 / psi0",
            deriv1="1 / psi1",
            inverse="exp(target_effect) * psi0",
            scale="natural",
            domain=(0, high),
        ),
    ]


ESTIMANDS = [
    pc.Estimand(
        name="ate",
        description="Difference in means",
        fun="psi1 - psi0",
        deriv0="-1",
        deriv1="1",
        inverse="psi0 + target_effect",
        scale="natural",
    ),
    *_ratios("rate_ratio", "rate ratio", math.inf),
    *_ratios("risk_ratio", "risk ratio", 1),
    pc.Estimand(
        name="odds_ratio",
        description="Odds ratio",
        fun=_ODDS_RATIO,
        deriv0="-psi1 / (psi0^2 * (1 - psi1))",
        deriv1="(1 - psi0) / (psi0 * (1 - psi1)^2)",
        inverse="target_effect * psi0 / (1 - psi0 + target_effect * psi0)",
        scale="log",
        domain=(0, 1),
    ),
    pc.Estimand(
        name="log_odds_ratio",
        description="Log odds ratio",
        fun=f"log({_ODDS_RATIO})",
        deriv0="-1 / (psi0 * (1 - psi0))",
        deriv1="1 / (psi1 * (1 - psi1))",
        inverse="expit(target_effect + logit(psi0))",
        scale="natural",
        domain=(0, 1),
    ),
]
