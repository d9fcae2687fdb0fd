"""Keeping a collection's model current: trainings, trials, activations and their schedule."""
