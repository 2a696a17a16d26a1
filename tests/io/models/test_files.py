"""Saving never spoils a file, and loading says what is wrong with one."""

import errno
import io
import json
import os
import pickle
import stat
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nugpr_numba import MemoryLimitError, ModelFileError, NuGPR
from nugpr_numba._utils import memory
from nugpr_numba.io.models import archive
from nugpr_numba.io.models.migrations import migrated
from tests.models.make import FOLDER

SAMPLE = FOLDER / f"v{archive.FORMAT_VERSION}-local.npz"
WHOLE, POINTS = SAMPLE.read_bytes(), [[0.3], [-1.0]]
posix_only = pytest.mark.skipif(os.name != "posix", reason="Needs POSIX files.")
many_examples = settings(max_examples=8 * settings().max_examples)
# Most of a file is numbers, so aim at the structure at both of its ends too.
positions = st.one_of(
    st.integers(0, len(WHOLE) - 1),
    st.integers(0, 200),
    st.integers(len(WHOLE) - 1000, len(WHOLE) - 1),
)


@pytest.fixture
def model():
    return NuGPR.load(SAMPLE)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "model.npz"


@pytest.mark.parametrize("name", ["model", "model.gp", "模型 1.npz", "m" * 250])
def test_the_path_is_taken_exactly(model, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    model.save(name)
    assert os.listdir() == [name]
    np.testing.assert_array_equal(NuGPR.load(name).predict(POINTS), model.predict(POINTS))


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(
    model, tmp_path, monkeypatch, step, error
):
    def fail(*_, **__):
        raise error

    path = tmp_path / "model.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(step, fail)
    with pytest.raises(type(error)):
        model.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")


def test_parameters_that_could_not_be_loaded_are_not_saved(model, tmp_path):
    with pytest.raises(ValueError, match="posterior must be"):
        model.set_params(posterior="best").save(tmp_path / "model.npz")
    assert not list(tmp_path.iterdir())


@posix_only
def test_a_new_file_obeys_the_umask_and_an_old_one_keeps_its_permissions(model, tmp_path):
    path, plain = tmp_path / "model.npz", tmp_path / "plain"
    plain.touch()
    model.save(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    model.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@posix_only
def test_a_symlink_is_followed(model, tmp_path):
    link, target = tmp_path / "latest", tmp_path / "models" / "7.npz"
    target.parent.mkdir()
    target.write_bytes(b"old")
    link.symlink_to("models/7.npz")
    model.save(link)
    assert link.is_symlink()
    assert NuGPR.load(target).kernel_ == model.kernel_


@posix_only
def test_only_a_writable_regular_file_is_replaced(model, tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="regular file"):
        model.save(tmp_path / "pipe")
    with pytest.raises(IsADirectoryError):
        model.save(tmp_path)
    (tmp_path / "kept").write_bytes(b"old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # Root may write to any file.
    with pytest.raises(PermissionError):
        model.save(tmp_path / "kept")
    assert (tmp_path / "kept").read_bytes() == b"old"


def test_a_missing_place_is_named(model, tmp_path):
    path = tmp_path / "absent" / "model.npz"
    for call in (model.save, NuGPR.load):
        with pytest.raises(FileNotFoundError) as error:
            call(path)
        assert error.value.filename == str(path)


@many_examples
@given(positions)
def test_a_file_cut_anywhere_says_so(scratch, length):
    scratch.write_bytes(WHOLE[:length])
    with pytest.raises(ModelFileError, match="is cut short" if length else "is empty"):
        NuGPR.load(scratch)


@many_examples
@given(positions, st.integers(0, 7))
def test_a_flipped_bit_is_noticed_or_harmless(scratch, position, bit):
    content = bytearray(WHOLE)
    content[position] ^= 1 << bit
    scratch.write_bytes(content)
    try:
        loaded = NuGPR.load(scratch)
    except ModelFileError as error:
        assert "damaged" in str(error)
    else:  # Such as in a member's date
        loaded.save(scratch)
        expected = members(SAMPLE)
        np.testing.assert_equal(members(scratch), expected)


def written(save, *arguments, **arrays):
    file = io.BytesIO()
    save(file, *arguments, **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [b"x,y\n1,2\n", pickle.dumps([1]), written(np.save, [1.0]), written(np.savez, X=[1], y=[1])],
    ids=["text", "pickle", "npy", "other npz"],
)
def test_a_foreign_file(scratch, content):
    scratch.write_bytes(content)
    with pytest.raises(ModelFileError, match=r"model\.npz is not a model"):
        NuGPR.load(scratch)


def members(path):
    with np.load(path) as file:
        return dict(file) | {"nugpr_numba": json.loads(file["nugpr_numba"].tobytes())}


def edited(path, changes, save=np.savez):
    """The sample, with some arrays or header fields replaced, or removed by None."""
    arrays = members(SAMPLE)
    header = arrays.pop("nugpr_numba")
    for name, change in changes.items():
        record = header if name in header else arrays
        old = record.pop(name, None)
        if change is not None:
            record[name] = change(old) if callable(change) else change
    save(path, nugpr_numba=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return path


def test_a_newer_file_says_so_whatever_it_holds(scratch):
    newer = archive.FORMAT_VERSION + 1
    edited(scratch, {"format_version": newer, "X": None, "novel": np.array(["text"])})
    with pytest.raises(ModelFileError, match=f"newer version.*format {newer}.*Upgrade"):
        NuGPR.load(scratch)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"weights": None}, "lacks 'weights'"),
        ({"jitter": None}, "lacks 'jitter'"),
        ({"y": lambda y: y[1:]}, r"y has shape \(149, 2\), not \(150, 2\)"),
        ({"X": np.ravel}, r"X has shape \(150,\)"),
        ({"feature_root": lambda root: root[:, 1:]}, "feature_root has shape"),
        ({"residual": lambda each: each * np.nan}, "residual holds a value that is not finite"),
        ({"y_scale": np.zeros(2)}, "y_scale holds"),
        ({"noise_variance": -np.ones(150)}, "noise_variance holds"),
        ({"landmark_rows": lambda rows: rows + 1}, "landmark_rows points outside the 150 rows"),
        ({"labels": lambda labels: 1.0 * labels}, "labels holds float64"),
        ({"representatives": np.zeros((200, 1))}, "leaves a cluster empty"),
        ({"jitter": -1.0}, "jitter must be"),
        ({"learned_rows": 10**6}, "learned_rows is more"),
        ({"feature_names": ["a", "b"]}, "feature_names must be 1 strings"),
        ({"posterior": {"kind": "sparse"}}, "posterior must be one of"),
        ({"posterior": {"kind": "dense"}}, "lacks 'inverse_factor'"),
        ({"posterior": {"kind": "local", "neighbours": 0}}, "neighbours must be"),
        ({"kernel": {"class": "CompoundKernel"}}, "'CompoundKernel' is not a class"),
        ({"kernel": {"class": "RBF", "length_scale": 1, "length_scale_bounds": 1}}, "pairs"),
        ({"parameters": lambda old: old | {"optimizer": "adam"}}, "optimizer must be"),
        ({"sample_weight": np.zeros(150)}, "sample_weight holds"),
        ({"fit_parameters": lambda old: old | {"trend": "linear"}}, "lacks 'trend_centre'"),
        ({"kernel": {"class": "object", "kernel": "print", "theta": []}}, "'object' is not a"),
        ({"history": 3}, "not iterable"),
    ],
)
def test_an_inconsistent_file(scratch, changes, cause):
    with pytest.raises(ModelFileError, match=f"is inconsistent: .*{cause}"):
        NuGPR.load(edited(scratch, changes))


def test_a_file_of_another_class_points_to_the_function_that_opens_it(scratch):
    with pytest.raises(ModelFileError, match=r"class AutoGPRegressor.*nugpr_numba\.load"):
        NuGPR.load(edited(scratch, {"class": "AutoGPRegressor"}))


@pytest.mark.parametrize("kind", ["dense", "local", "iterative"])
def test_format_1_migrates_to_just_what_todays_format_holds(kind):
    old, new = (
        archive.read(FOLDER / f"v{version}-{kind}.npz")[0]
        for version in (1, archive.FORMAT_VERSION)
    )
    assert old["format_version"] == 1 and migrated(old).keys() == new.keys()
    for field in ("format_version", "class", "parameters", "fit_parameters"):
        assert migrated(old)[field] == new[field]


def test_a_file_recompressed_or_from_another_byte_order_still_loads(scratch, model):
    edited(scratch, {"weights": lambda each: each.astype(">f8")}, np.savez_compressed)
    np.testing.assert_array_equal(NuGPR.load(scratch).predict(POINTS), model.predict(POINTS))


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_pickle_inside_is_never_opened(scratch, tmp_path):
    marker = tmp_path / "marker"
    edited(scratch, {"X": np.array([MakesAFolder(marker)])})
    with pytest.raises(ModelFileError, match=r"X\.npy holds object"):
        NuGPR.load(scratch)
    assert not marker.exists()


def test_a_false_shape_allocates_nothing(scratch):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 1)}
    with zipfile.ZipFile(edited(scratch, {"X": None}), "a") as file:
        file.writestr("X.npy", written(np.lib.format.write_array_header_1_0, header))
    with pytest.raises(ModelFileError, match="not of the size that it states"):
        NuGPR.load(scratch)


def test_a_model_too_large_for_the_memory(scratch, monkeypatch):
    edited(scratch, {"X": np.zeros((10**6, 1))})
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**6)
    with pytest.raises(MemoryLimitError, match=r"Loading .*model\.npz needs"):
        NuGPR.load(scratch)
