"""The discrete super learner, its scores and its saved models."""
