"""Multiple importance sampling: one estimate from the draws of several proposals.

`estimate` and `integrate` stream draws until a tolerance is met. `sample` makes exact numbers of
draws and keeps them. `weights` and `pool` work on arrays that you already have. The defaults,
scheme N3 with the balance heuristic, are the safe choice.
"""

from isopt.mis._allocate import allocate, tune
from isopt.mis._arrays import pool, weights
from isopt.mis._combine import combine
from isopt.mis._draws import Draws, sample
from isopt.mis._estimate import estimate, integrate

__all__ = ["Draws", "allocate", "combine", "estimate", "integrate", "pool", "sample", "tune", "weights"]
