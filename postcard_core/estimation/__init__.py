"""GLM solver, counterfactual means, their covariance, and contrasts."""
