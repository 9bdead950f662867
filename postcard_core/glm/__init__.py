"""The GLM plug-in method: solver, counterfactual means, and the fitted trial that variance methods see."""
