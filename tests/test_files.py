import dataclasses
import io
import json
import os
import pickle
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import assert_right

import isopt
from isopt._files.kinds import KINDS
from isopt.proposals import flow, mixture, normal, student_t, uniform


class Point(NamedTuple):
    mean: float
    rest: dict


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.isopt"


def assert_same(loaded, original):
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
        assert type(new) is type(old)
        np.testing.assert_array_equal(new, old, strict=True)


def rewrite(path, name, content, **options):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w", **options) as archive:
        for member, data in (members | {name: content}).items():
            archive.writestr(member, data)


def test_proposals_results_and_plain_values_come_back_the_same(key, path):
    loc = {"../a $": 1.0, "b": (np.zeros(2), None)}
    proposal = mixture([normal(loc, cov=np.eye(3) + 1), student_t(3, loc), flow(loc), uniform(-5.0, loc)])
    result = isopt.snis(np.zeros(4), {"z": np.arange(4) * 1j})
    value = {
        "result": dataclasses.replace(result, proposal=proposal, details={"n": np.int64(2**40)}),
        "draws": isopt.WeightedDraws(jnp.arange(3), jnp.array([0, -jnp.inf, jnp.nan]), 16),
        "plain": [{1: True}, "text", 2**70, float("inf"), 1j],
    }
    isopt.save(path, value)
    assert_same(isopt.load(path), value)
    isopt.save(str(path), key)
    assert isopt.load(str(path)) == key
    assert os.listdir(path.parent) == [path.name]


def test_a_file_of_the_first_version_still_means_the_same():
    saved = isopt.load(Path(__file__).with_name("fixtures") / "version_1.isopt")
    assert_right(saved["result"], {"p": 2 / 7}, log_z=-np.log(30), stderr_below=1e-3)
    x = np.array([[0.5, -1.0], [3.0, 2.0]])
    truth = 0.75 * stats.multivariate_normal([1, 2], [[2, 1], [1, 2]]).pdf(x)
    truth += 0.25 * stats.multivariate_t([0, 0], 9 * np.eye(2), df=4).pdf(x)
    np.testing.assert_allclose(saved["mixture"].log_prob(x), np.log(truth), rtol=1e-5)
    # These have no closed form, so the file holds the densities that they had when it was written.
    for proposal, points, log_probs in saved["fitted"].values():
        np.testing.assert_allclose(proposal.log_prob(points), log_probs, rtol=1e-3, atol=1e-3)


def test_every_family_has_a_name_in_the_format():
    def families(cls):
        return {found for child in cls.__subclasses__() for found in (child, *families(child))}

    own = {cls for cls in families(isopt.proposals.Proposal) if cls.__module__.startswith("isopt.")}
    missing = {cls.__name__ for cls in own - set(KINDS.values()) if not cls.__subclasses__()}
    assert missing == {"Distribution"}, "Add the class to KINDS, or say here why it cannot be saved."


def test_a_users_own_type_is_rebuilt_only_when_given(path):
    proposal = normal(Point(1.0, {"x": 2.0}))
    isopt.save(path, proposal)
    with pytest.raises(ValueError, match=r"holds a 'Point'. Pass that class in types"):
        isopt.load(path)
    assert_same(isopt.load(path, types=[Point]), proposal)


def test_a_float64_result_keeps_its_digits_and_its_proposal_takes_the_working_precision(path):
    with jax.enable_x64(True):
        value = jnp.asarray(1 + 1e-12)
        isopt.save(path, isopt.Estimate(value, 1e-13, jnp.int32(0), 9.0, proposal=normal(0.0)))
    loaded = isopt.load(path)
    assert float(loaded.value) == 1 + 1e-12
    assert {leaf.dtype for leaf in jax.tree.leaves(loaded.proposal)} == {np.dtype("float32")}


def test_a_cut_or_changed_file_never_loads_as_something_else(path):
    isopt.save(path, original := normal([1.0, 2.0]))
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short or damaged"):
            isopt.load(path)
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            assert_same(isopt.load(path), original)  # a byte that no reader needs
        except ValueError as error:
            assert "cut short or damaged" in str(error)


def test_foreign_files_are_refused(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], object), allow_pickle=True)
    changes = [
        lambda: path.write_bytes(pickle.dumps(1)),
        lambda: np.savez(path.open("wb"), x=np.zeros(3)),
        lambda: rewrite(path, "0.npy", pickled.getvalue()),
        lambda: rewrite(path, "isopt.json", "[" * 100_000),
        lambda: rewrite(path, "other", "", compression=zipfile.ZIP_DEFLATED),
    ]
    for change in changes:
        isopt.save(path, np.zeros(3))
        change()
        with pytest.raises(ValueError, match=r"not a file from isopt\.save"):
            isopt.load(path)
    rewrite(path, "isopt.json", json.dumps({"version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        isopt.load(path)
    with pytest.raises(FileNotFoundError):
        isopt.load(path.with_name("absent"))


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    isopt.save(path, "old")
    with pytest.raises(TypeError, match="Cannot save a function"):
        isopt.save(path, {"f": lambda x: x})
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: isopt.save(path, x))(1.0)
    with pytest.raises(TypeError, match="comes first"):
        isopt.save(normal(0.0), path)
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        isopt.save(path, np.zeros(3))
    assert isopt.load(path) == "old"
    assert os.listdir(path.parent) == [path.name]


def test_a_private_file_is_private_while_it_is_written(path, monkeypatch):
    isopt.save(path, 1)
    path.chmod(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: modes.append(os.fstat(descriptor).st_mode & 0o777))
    isopt.save(path, 2)
    assert modes == [0o600] and path.stat().st_mode & 0o777 == 0o600


def test_a_file_loads_no_more_than_it_holds(path):
    isopt.save(path, jnp.zeros(1000))
    rewrite(path, "isopt.json", json.dumps({"version": 1, "content": ["list", *[["array", 0]] * 100]}))
    with pytest.raises(ValueError, match="named twice"):
        isopt.load(path)


def test_masks_and_names_are_saved(path):
    frame = pd.DataFrame({"y": [0.1, 0.2], "site": ["a", "b"]}, index=pd.Index([7, 9], name="id"))
    dataset = xr.Dataset({"y": ("t", [0.1, 0.2])}, coords={"t": [5, 6]})
    isopt.save(path, [np.ma.masked_less([1.0, -99.0], 0), frame, dataset, pd.Series({"a": 1.0})])
    masked, *tables = isopt.load(path)
    assert masked.tolist() == [1.0, None]
    np.testing.assert_equal(
        tables,
        [{"id": [7, 9], "y": [0.1, 0.2], "site": ["a", "b"]}, {"y": [0.1, 0.2], "t": [5, 6]}, {"a": 1.0}],
    )
