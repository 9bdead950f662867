"""Whole simulated trials, which run the code of the real analysis."""

from postcard_simulation.generating import glm_data
from postcard_simulation.result import Simulation
from postcard_simulation.simulate import simulate_trials

__all__ = ["Simulation", "glm_data", "simulate_trials"]
