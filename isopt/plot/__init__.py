"""Figures that show what happened. They need Matplotlib, and each function returns its `Figure`."""

from isopt.plot._draws import corner, proposal
from isopt.plot._runs import history, tempering, weights

__all__ = ["corner", "history", "proposal", "tempering", "weights"]
