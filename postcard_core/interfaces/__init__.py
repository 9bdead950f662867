"""The four kinds of component: families, estimands, learners and variance methods."""
