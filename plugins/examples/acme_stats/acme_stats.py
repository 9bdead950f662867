"""An organisation's in-house estimands, and a learner."""

from typing import Any

import postcard_core as pc

POSTCARD_API_VERSION = 1


def make_knn(**params: Any) -> Any:
    from sklearn.neighbors import KNeighborsRegressor  # imported late, so that discovery stays quick

    return KNeighborsRegressor(**params)


@pc.hookimpl
def postcard_estimands() -> list[pc.Estimand]:
    return [
        pc.Estimand(name="relative_lift", fun="psi1 / psi0 - 1"),
        pc.Estimand(name="vaccine_efficacy", description="Vaccine efficacy", fun="1 - psi1 / psi0", domain=(0, 1)),
        pc.Estimand(
            name="standardised_difference",
            description="Difference in units of a known SD",
            fun="(psi1 - psi0) / sd",
            options={"sd": 1},
        ),
    ]


@pc.hookimpl
def postcard_learners() -> list[pc.Learner]:
    return [pc.Learner(name="knn", factory=make_knn, grid={"n_neighbors": [5, 20]})]
