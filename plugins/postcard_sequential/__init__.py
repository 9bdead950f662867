"""Interim looks, blinded re-estimation of the size, and simulation of trials that have both."""

from postcard_sequential.adaptive.operation import AdaptiveSimulation
from postcard_sequential.adaptive.reestimate import reestimate_sample_size
from postcard_sequential.adaptive.simulate import simulate_adaptive
from postcard_sequential.adaptive.size import ReestimatedSize
from postcard_sequential.monitoring.design import SequentialDesign, sequential_design
from postcard_sequential.monitoring.look import Look

__all__ = [
    "AdaptiveSimulation",
    "Look",
    "ReestimatedSize",
    "SequentialDesign",
    "reestimate_sample_size",
    "sequential_design",
    "simulate_adaptive",
]
