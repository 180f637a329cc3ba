"""Models from NumPyro and PyMC, distributions from NumPyro, Distrax and FlowJAX, and draws for ArviZ.

Each library is optional, and is imported only by the function that needs it.
"""

from isopt.interop._arviz import to_arviz
from isopt.interop._distributions import from_distribution
from isopt.interop._numpyro import NumPyroModel, from_numpyro
from isopt.interop._pymc import PyMCModel, from_pymc
from isopt.interop._summary import Summary, summary

__all__ = [
    "NumPyroModel",
    "PyMCModel",
    "Summary",
    "from_distribution",
    "from_numpyro",
    "from_pymc",
    "summary",
    "to_arviz",
]
