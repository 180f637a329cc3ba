"""Figures that show what happened. They need Matplotlib, and each function returns its `Figure`."""

from isopt.plot._draws import corner, proposal
from isopt.plot._reuse import pareto_k, sensitivity
from isopt.plot._runs import history, tempering, weights

__all__ = ["corner", "history", "pareto_k", "proposal", "sensitivity", "tempering", "weights"]
