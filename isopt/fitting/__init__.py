"""Fitting as a pipeline of stages, which you can rearrange, tune and extend.

A stage is a function `(key, problem, state, budget) → (state, info)`. `chain`, `when`, `until` and `best_of`
make stages of stages. Pass any stage as `method=` to `fit`, `estimate`, `integrate`, `probability` or
`evidence`, and read what it did in the result's `fit_report`.
"""

from isopt._core.report import FitReport, Info
from isopt.fitting._combinators import best_of, chain, outside_jit, until, when
from isopt.fitting._density.annealed_run import AnnealedRun
from isopt.fitting._density.annealing import Annealing
from isopt.fitting._density.flow import FlowTraining
from isopt.fitting._density.gaussian import GaussianVI
from isopt.fitting._density.hierarchy import HierarchicalTransport
from isopt.fitting._density.lbfgs import LBFGS
from isopt.fitting._density.low_rank import LowRankFit
from isopt.fitting._density.merge import MomentMatching
from isopt.fitting._density.missed_mass import MissedMass
from isopt.fitting._density.modes import ModeSearch
from isopt.fitting._density.recipes import density_recipe
from isopt.fitting._density.refinement import Refinement
from isopt.fitting._density.refit import TransportRefit
from isopt.fitting._flow_regression import FlowRegression
from isopt.fitting._from_draws import evidence_recipe
from isopt.fitting._greedy_em import GreedyEM
from isopt.fitting._integral.mixture_em import MixtureEM
from isopt.fitting._integral.peak_search import PeakSearch
from isopt.fitting._integral.recipes import integral_recipe
from isopt.fitting._integral.survey import Survey
from isopt.fitting._integral.trial import Trial
from isopt.fitting._integral.vegas import Vegas
from isopt.fitting._noisy import ChiSquareDescent, TemperedMoments, noisy_recipe
from isopt.fitting._pilot import Pilot
from isopt.fitting._rare.cross_entropy import CrossEntropy
from isopt.fitting._rare.design_points import DesignPointSearch
from isopt.fitting._rare.rays import RaySearch
from isopt.fitting._rare.recipe import event_recipe
from isopt.fitting._shrinkage import ShrinkageNormal
from isopt.fitting._stage import Budget, Problem, Stage, State, is_done, is_unfinished
from isopt.fitting._variational import VariationalFit

__all__ = [
    "LBFGS",
    "AnnealedRun",
    "Annealing",
    "Budget",
    "ChiSquareDescent",
    "CrossEntropy",
    "DesignPointSearch",
    "FitReport",
    "FlowRegression",
    "FlowTraining",
    "GaussianVI",
    "GreedyEM",
    "HierarchicalTransport",
    "Info",
    "LowRankFit",
    "MissedMass",
    "MixtureEM",
    "ModeSearch",
    "MomentMatching",
    "PeakSearch",
    "Pilot",
    "Problem",
    "RaySearch",
    "Refinement",
    "ShrinkageNormal",
    "Stage",
    "State",
    "Survey",
    "TemperedMoments",
    "TransportRefit",
    "Trial",
    "VariationalFit",
    "Vegas",
    "best_of",
    "chain",
    "density_recipe",
    "event_recipe",
    "evidence_recipe",
    "integral_recipe",
    "is_done",
    "is_unfinished",
    "noisy_recipe",
    "outside_jit",
    "until",
    "when",
]
