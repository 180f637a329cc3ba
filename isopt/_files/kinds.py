"""The names under which isopt's classes are saved.

These names, and the classes' fields, are the file format. A class may move or be renamed, and may
gain a field that has a default. Any other change needs a new format version.
"""

from isopt._adaptation.adapt import Adaptation, History
from isopt._core.box import Box
from isopt._core.layout import Layout
from isopt._core.report import FitReport, Info
from isopt._core.result import Estimate
from isopt._posterior.result import Posterior
from isopt._reuse.loo_result import Loo, LooComparison
from isopt._reuse.reweight import Reweighted
from isopt._reuse.sensitivity import Sensitivity
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.isir_step import Pool
from isopt.interop._summary import Summary
from isopt.mis._audit import Missed
from isopt.mis._draws import Draws
from isopt.proposals._affine import Affine, LowRank
from isopt.proposals._blend import Blend
from isopt.proposals._bounded import Bounded
from isopt.proposals._charted import Chart, Charted
from isopt.proposals._flow import Flow
from isopt.proposals._foreign import Foreign
from isopt.proposals._hierarchical import Conditioner, Hierarchical, Partition
from isopt.proposals._layers import Body, Couplings, Radial
from isopt.proposals._mixture import Mixture
from isopt.proposals._normal import Normal
from isopt.proposals._patches import Patches
from isopt.proposals._piecewise import Piecewise
from isopt.proposals._spline import Flat, Spline
from isopt.proposals._student import StudentT
from isopt.proposals._uniform import Uniform
from isopt.proposals._vegas import ClassicVegas, SmoothVegas
from isopt.theory._bounds import Bounds, PoolBounds

KINDS: dict[str, type] = {
    "adaptation": Adaptation,
    "affine": Affine,
    "blend": Blend,
    "bounded": Bounded,
    "bounds": Bounds,
    "box": Box,
    "chart": Chart,
    "charted": Charted,
    "classic_vegas": ClassicVegas,
    "conditioner": Conditioner,
    "couplings": Couplings,
    "estimate": Estimate,
    "fit_info": Info,
    "fit_report": FitReport,
    "flat": Flat,
    "flow": Flow,
    "flow_body": Body,
    "hierarchical": Hierarchical,
    "history": History,
    "layout": Layout,
    "low_rank": LowRank,
    "loo": Loo,
    "loo_comparison": LooComparison,
    "mis_draws": Draws,
    "mis_missed": Missed,
    "mixture": Mixture,
    "normal": Normal,
    "partition": Partition,
    "patches": Patches,
    "piecewise": Piecewise,
    "pool": Pool,
    "pool_bounds": PoolBounds,
    "posterior": Posterior,
    "radial": Radial,
    "reweighted": Reweighted,
    "sensitivity": Sensitivity,
    "smooth_vegas": SmoothVegas,
    "spline": Spline,
    "student_t": StudentT,
    "summary": Summary,
    "uniform": Uniform,
    "user_proposal": Foreign,
    "weighted_draws": WeightedDraws,
}
