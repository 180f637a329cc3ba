"""The names under which isopt's classes are saved.

These names, and the classes' fields, are the file format. A class may move or be renamed, and may
gain a field that has a default. Any other change needs a new format version.
"""

from isopt._adaptation.adapt import Adaptation, History
from isopt._core.box import Box
from isopt._core.layout import Layout
from isopt._core.result import Estimate
from isopt._sampling.draws import WeightedDraws
from isopt.interop._summary import Summary
from isopt.proposals._affine import Affine
from isopt.proposals._bounded import Bounded
from isopt.proposals._flow import Flow
from isopt.proposals._foreign import Foreign
from isopt.proposals._layers import Body, Couplings, Radial
from isopt.proposals._mixture import Mixture
from isopt.proposals._normal import Normal
from isopt.proposals._student import StudentT
from isopt.proposals._uniform import Uniform

KINDS: dict[str, type] = {
    "adaptation": Adaptation,
    "affine": Affine,
    "bounded": Bounded,
    "box": Box,
    "couplings": Couplings,
    "estimate": Estimate,
    "flow": Flow,
    "flow_body": Body,
    "history": History,
    "layout": Layout,
    "mixture": Mixture,
    "normal": Normal,
    "radial": Radial,
    "student_t": StudentT,
    "summary": Summary,
    "uniform": Uniform,
    "user_proposal": Foreign,
    "weighted_draws": WeightedDraws,
}
