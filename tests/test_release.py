"""Programs written for release 0.1.0 still run, and its files still open.

Only public names are used here. New names, and new arguments with defaults, are free.
"""

import dataclasses
import functools
import inspect
import json
import math
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt import proposals

FIXTURES = Path(__file__).with_name("fixtures")
FILE = FIXTURES / "release_0_1.isopt"
KINDS = """adaptation affine blend bounded bounds box chart charted classic_vegas couplings estimate flat flow
flow_body history layout mis_draws mis_missed mixture normal patches piecewise pool pool_bounds radial
smooth_vegas spline student_t summary uniform user_proposal weighted_draws"""

# Classes that have no public name, and what they offer beyond `Proposal`.
RETURNED = {
    "normal": (lambda: proposals.normal(0.0), ["loc", "scale", "cov"]),
    "student_t": (lambda: proposals.student_t(4, 0.0), ["df", "loc", "scale", "scale_matrix"]),
    "mixture": (lambda: proposals.mixture([proposals.normal(0.0)] * 2), ["components", "weights"]),
    "piecewise": (lambda: proposals.piecewise([0.0, 1.0], [1.0, 2.0]), ["weights", "refit"]),
    "vegas": (lambda: proposals.vegas(0.0, 1.0), ["refit"]),
    "classic_vegas": (lambda: proposals.vegas(0.0, 1.0, smooth=False), ["refit"]),
}


class Shifted(NamedTuple):
    """A user's own proposal."""

    loc: float

    def sample(self, key, num_samples):
        return self.loc + jax.random.normal(key, (num_samples,))

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.loc)


@pytest.fixture(scope="module")
def released():
    return json.loads((FIXTURES / "release_0_1.json").read_text())


@pytest.fixture(scope="module")
def saved():
    return isopt.load(FILE, types=[Shifted])


def resolve(name):
    """What a dotted name refers to. A dataclass's field without a default is no attribute of its class."""
    *path, last = name.split(".")
    if not path:
        return isopt
    owner = functools.reduce(getattr, path[1:], isopt)
    if inspect.ismodule(owner):
        assert last in owner.__all__, f"{name} is no longer exported"
    fields = {field.name for field in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else ()
    return None if last in fields else getattr(owner, last)


def breaches(old_signature, fn):
    """The ways in which a call that fitted the old signature could fail, or mean something else."""
    old = inspect.signature(eval(f"lambda {old_signature[1:-1]}: None", {"inf": math.inf})).parameters
    new = inspect.signature(fn).parameters
    for position, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if now is None:
            yield f"{name} is gone"
            continue
        if now.kind not in (was.kind, now.POSITIONAL_OR_KEYWORD):
            yield f"{name} is now {now.kind.description}"
        if was.kind <= was.VAR_POSITIONAL and list(new).index(name) != position:
            yield f"{name} has moved"
        if was.default is not was.empty and now.default != was.default:
            yield f"the default of {name} is no longer {was.default!r}"
    for name, now in new.items():
        is_variadic = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old and now.default is now.empty and not is_variadic:
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("changed", "is_compatible"),
    [
        (lambda a, b=1, new=0, *, c=2, other=0: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_the_guard_tells_a_break_from_an_addition(changed, is_compatible):
    assert (not list(breaches("(a, b=1, *, c=2)", changed))) == is_compatible


def test_public_names_keep_their_signatures(released):
    found = []
    for name, signature in released["signatures"].items():
        value = resolve(name)
        if signature is not None:
            found += [f"{name}: {breach}" for breach in breaches(signature, value)]
    assert not found


@pytest.mark.parametrize("family", RETURNED)
def test_proposals_keep_their_members(released, family):
    build, names = RETURNED[family]
    proposal = build()
    assert isinstance(proposal, proposals.Proposal)
    for name in names:
        member = getattr(proposal, name)
        if signature := released["methods"].get(f"{family}.{name}"):
            assert not list(breaches(signature, member))


def test_statuses_keep_their_codes(released):
    assert {name: isopt.Status[name].value for name in released["statuses"]} == released["statuses"]
    assert all(isopt.Status(code).message for code in released["statuses"].values())
    assert issubclass(isopt.ReliabilityWarning, Warning)


def test_the_saved_file_holds_every_kind():
    with zipfile.ZipFile(FILE) as archive:
        content = archive.read("isopt.json").decode()
    assert [kind for kind in KINDS.split() if f'["isopt", "{kind}",' not in content] == []


def test_saved_records_keep_their_fields(saved):
    for record, fields in saved["records"].values():
        assert repr(record)
        for name, value in fields.items():
            jax.tree.map(np.testing.assert_array_equal, getattr(record, name), value)


def test_saved_results_are_still_right(saved):
    records = {name: record for name, (record, _) in saved["records"].items()}
    beta = records["estimate"]
    low, high = beta.interval(0.9999)
    assert low < 2 / 7 < high
    assert abs(beta.log_z + np.log(30)) < 4 * beta.log_z_stderr
    np.testing.assert_allclose(records["adaptation"].proposal.loc, 1, atol=0.1)
    for draws in (records["draws"], records["mis_draws"]):
        result = draws.expect()
        weights = np.exp(draws.log_weights)
        np.testing.assert_allclose(result.value, np.average(draws.points, weights=weights), rtol=1e-4)
        assert abs(result.value - 1) < 4 * result.stderr


@pytest.mark.parametrize("name", ["estimate", "flow", "grids", "integrate", "probability", "own"])
def test_saved_proposals_keep_their_densities(saved, name):
    proposal, points, log_probs = saved["proposals"][name]
    np.testing.assert_allclose(proposal.log_prob(points), log_probs, rtol=1e-3, atol=1e-3)
    if name == "own":
        truth = 0.75 * stats.norm.pdf(points, 1) + 0.25 * stats.t.pdf(points, 4, scale=3)
        np.testing.assert_allclose(log_probs, np.log(truth), rtol=1e-5)


def test_what_was_loaded_can_be_saved_again(saved, tmp_path):
    isopt.save(tmp_path / "again.isopt", saved)
    again = isopt.load(tmp_path / "again.isopt", types=[Shifted])
    jax.tree.map(np.testing.assert_array_equal, again, saved)
