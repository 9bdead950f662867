"""The five kinds of component: estimators, families, estimands, learners and variance methods."""
