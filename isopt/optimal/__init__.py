"""The best proposal for each quantity, as a log density that `isopt.fit` and `isopt.adapt` accept.

Every variance has the form ∫g/q minus a constant, and is least at q ∝ √g. The target itself is
the best proposal only for Z. `pilot` supplies the unknown I and Z that a formula holds, and
`efficiency` says how near a proposal is to the best.
"""

from isopt.optimal._densities import general, joint, noisy, part, snis, standard
from isopt.optimal._measure import efficiency, pilot
from isopt.optimal._optimum import Optimum
from isopt.optimal._several import normalizers, several

__all__ = [
    "Optimum",
    "efficiency",
    "general",
    "joint",
    "noisy",
    "normalizers",
    "part",
    "pilot",
    "several",
    "snis",
    "standard",
]
