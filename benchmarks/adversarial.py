"""Run `estimate`, untuned, on the targets of hard_targets.py. It fails if any result is silently wrong."""

import sys
import warnings

import jax
import numpy as np
from common import parser, print_table
from hard_targets import TARGETS

import isopt

MAX_Z = 5  # an honest error bar, with 15 degrees of freedom, is beyond it once in 6,000 times


def judge(name, seed):
    target = TARGETS[name]()
    with warnings.catch_warnings(action="ignore", category=isopt.ReliabilityWarning):
        result = isopt.estimate(jax.random.key(seed), target.log_density, target.f, init=np.zeros(target.dim))
    result = jax.device_get(result)
    jax.clear_caches()
    errors = np.append(result.value - target.mean, result.log_z - target.log_z)
    with np.errstate(invalid="ignore"):
        z = float(np.max(np.abs(errors) / np.append(result.stderr, result.log_z_stderr)))
    verdict = isopt.Status(int(result.status)).name if not result.ok else "right" if z <= MAX_Z else "WRONG"
    return (
        name.replace("_", " "),
        target.dim,
        verdict,
        z if np.isfinite(z) else "no truth",
        float(result.num_evaluations),
    )


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help="targets; all by default")
    options.add_argument("--seed", type=int, default=0)
    options = options.parse_args()
    verdicts = []

    def rows():
        for name in options.names or (["far_mode"] if options.quick else TARGETS):
            row = judge(name, options.seed)
            verdicts.append(row[2])
            yield row

    print_table(["target", "dim", "outcome", "worst error / stderr", "evaluations"], rows())
    right, wrong = verdicts.count("right"), verdicts.count("WRONG")
    print(f"{right} right, {len(verdicts) - right - wrong} not ok, {wrong} silently wrong")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
