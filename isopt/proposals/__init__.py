"""Distributions to draw from.

`isopt.fit` chooses and fits one for you. To build your own, start from `student_t`, whose heavy
tails keep weights bounded, and improve it with `isopt.adapt`.
"""

from isopt.proposals._base import Proposal, ProposalLike, trainable
from isopt.proposals._flow import flow
from isopt.proposals._mixture import mixture
from isopt.proposals._normal import normal
from isopt.proposals._piecewise import piecewise
from isopt.proposals._student import student_t
from isopt.proposals._uniform import uniform
from isopt.proposals._vegas import vegas

__all__ = [
    "Proposal",
    "ProposalLike",
    "flow",
    "mixture",
    "normal",
    "piecewise",
    "student_t",
    "trainable",
    "uniform",
    "vegas",
]
