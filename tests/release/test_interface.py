"""What each release offered keeps working. Lines may be added here, and none may be changed."""

import inspect
import os
import re
import subprocess
import sys
from functools import cache
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import nugpr_numba
from nugpr_numba import NuGPR, NuGPRError, NuGPRWarning, datasets, plotting  # noqa: F401

CHECKOUT = Path(__file__).parents[2]

# Each lambda stands for the arguments of a released function: their names, order and defaults.
SIGNATURES = {
    "NuGPR": lambda kernel="auto", *, optimizer="lbfgs", max_iter=None, cluster_size=None, n_clusters=None, posterior="auto", dense_limit=3000, refinement_budget=None, normalize_y=True, device="auto", dtype="auto", n_jobs=None, random_state=0, verbose=None, client=None: 0,  # noqa: E501
    "NuGPR.paper": lambda **overrides: 0,
    "NuGPR.fit": lambda self, X, y, clusters=None, representatives=None, noise_variance=None: 0,
    "NuGPR.update": lambda self, X, y, noise_variance=None: 0,
    "NuGPR.predict": lambda self, X, return_std=False, return_cov=False, include_noise=True: 0,
    "NuGPR.predict_gradient": lambda self, X, return_std=False, include_noise=True: 0,
    "NuGPR.predict_loo": lambda self, return_std=False: 0,
    "NuGPR.sample_y": lambda self, X, n_samples=1, random_state=0, include_noise=True: 0,
    "NuGPR.log_marginal_likelihood": lambda self, theta=None, eval_gradient=False, covariance="auto": 0,  # noqa: E501
    "NuGPR.save": lambda self, path: 0,
    "NuGPR.load": lambda path: 0,
    "datasets.Dataset": lambda X, y, X_test, y_test, clusters=None, representatives=None: 0,
    "datasets.make_1d": lambda n_rows=4000, random_state=0: 0,
    "datasets.make_3d": lambda n_rows=4000, random_state=0: 0,
    "plotting.plot_calibration": lambda model, X, y, *, ax=None: 0,
    "plotting.plot_covariance": lambda model, *, max_rows=400, max_clusters=20, ax=None: 0,
    "plotting.plot_history": lambda model, *, ax=None: 0,
    "plotting.plot_prediction": lambda model, X=None, y=None, *, level=0.95, include_noise=True, output=0, ax=None: 0,  # noqa: E501
}  # fmt: skip

SIGNATURES_0_2_0 = {
    "NuGPR": lambda kernel="auto", *, trend=None, alpha=None, optimizer="lbfgs", n_restarts_optimizer=0, max_iter=None, cluster_size=None, n_clusters=None, posterior="auto", dense_limit=3000, refinement_budget=None, normalize_y=True, copy_X_train=True, n_targets=None, device="auto", dtype="auto", n_jobs=None, random_state=0, verbose=None, client=None: 0,  # noqa: E501
    "NuGPR.quick": lambda **overrides: 0,
    "NuGPR.fit": lambda self, X, y, clusters=None, representatives=None, noise_variance=None, sample_weight=None: 0,  # noqa: E501
    "NuGPR.update": lambda self, X, y, noise_variance=None, sample_weight=None: 0,
    "NuGPR.predict_interval": lambda self, X, coverage=0.95, include_noise=True: 0,
    "NuGPR.predict_quantiles": lambda self, X, quantiles, include_noise=True: 0,
    "NuGPR.log_marginal_likelihood": lambda self, theta=None, eval_gradient=False, covariance="auto", *, clone_kernel=True: 0,  # noqa: E501
    "NuGPR.score": lambda self, X, y, sample_weight=None: 0,
    "AutoGPRegressor": lambda likelihood="auto", *, categorical="auto", coordinates="auto", device="auto", n_jobs=None, random_state=0, verbose=None, client=None: 0,  # noqa: E501
    "AutoGPRegressor.fit": lambda self, X, y, sample_weight=None, noise_variance=None, exposure=None: 0,  # noqa: E501
    "AutoGPRegressor.predict": lambda self, X, return_std=False, exposure=None: 0,
    "AutoGPRegressor.predict_interval": lambda self, X, coverage=0.95, exposure=None: 0,
    "AutoGPRegressor.predict_quantiles": lambda self, X, quantiles, exposure=None: 0,
    "AutoGPRegressor.sample_y": lambda self, X, n_samples=1, random_state=0, exposure=None: 0,
    "AutoGPRegressor.log_density": lambda self, X, y, exposure=None: 0,
    "AutoGPRegressor.score": lambda self, X, y, sample_weight=None: 0,
    "AutoGPRegressor.summary": lambda self: 0,
    "AutoGPRegressor.save": lambda self, path: 0,
    "AutoGPRegressor.load": lambda path: 0,
    "AutoGPClassifier": lambda *, categorical="auto", coordinates="auto", device="auto", n_jobs=None, random_state=0, verbose=None, client=None: 0,  # noqa: E501
    "AutoGPClassifier.fit": lambda self, X, y, sample_weight=None: 0,
    "AutoGPClassifier.predict": lambda self, X: 0,
    "AutoGPClassifier.predict_proba": lambda self, X: 0,
    "AutoGPClassifier.predict_log_proba": lambda self, X: 0,
    "AutoGPClassifier.score": lambda self, X, y, sample_weight=None: 0,
    "AutoGPClassifier.summary": lambda self: 0,
    "AutoGPClassifier.save": lambda self, path: 0,
    "AutoGPClassifier.load": lambda path: 0,
    "load": lambda path: 0,
    "read_table": lambda path, *, sheet=None, delimiter=None, encoding=None, decimal=None, dates=None, header_row=None, skip_rows=(), empty=(), categorical=(), numeric=(): 0,  # noqa: E501
    "plotting.plot_calibration": lambda model, X, y, *, exposure=None, ax=None: 0,
    "plotting.plot_effect": lambda model, column, X=None, *, level=0.95, ax=None: 0,
    "plotting.plot_map": lambda model, X=None, *, show="mean", ax=None: 0,
}  # fmt: skip

# A release lists only what it added or extended.
RELEASES = {"0.1.0": SIGNATURES, "0.2.0": SIGNATURES_0_2_0}

# What ``import *`` gave, besides the errors.
EXPORTS = {
    "nugpr_numba": "AutoGPClassifier AutoGPRegressor NuGPR load read_table",
    "nugpr_numba.datasets": "Dataset make_1d make_3d",
    "nugpr_numba.plotting": """plot_calibration plot_covariance plot_effect plot_history plot_map
        plot_prediction""",
}

# What an ``except`` clause or a warning filter may have relied on.
BASES = {
    "NuGPRError": (Exception,),
    "ClusterError": (NuGPRError, RuntimeError),
    "DeviceError": (NuGPRError, RuntimeError),
    "MemoryLimitError": (NuGPRError, MemoryError),
    "ModelFileError": (NuGPRError, ValueError),
    "NotPositiveDefiniteError": (NuGPRError, np.linalg.LinAlgError),
    "UnsupportedKernelError": (NuGPRError, ValueError),
    "NuGPRWarning": (UserWarning,),
    "AllNoiseWarning": (NuGPRWarning,),
    "BoundWarning": (NuGPRWarning, ConvergenceWarning),
    "ClusterSplitWarning": (NuGPRWarning,),
    "JitterWarning": (NuGPRWarning,),
    "NotConvergedWarning": (NuGPRWarning, ConvergenceWarning),
    "OutlierWarning": (NuGPRWarning,),
    "PoorClustersWarning": (NuGPRWarning,),
    "UpdateWarning": (NuGPRWarning,),
}

ATTRIBUTES = """kernel_ noise_variance_ jitter_ labels_ representatives_ history_ device_ X_train_
    y_train_ n_iter_ n_features_in_ refinement_.method refinement_.iterations refinement_.residual
    refinement_.kernel_evaluations refinement_.seconds"""

_RUNNER_FLAGS = "--data --out --cache --peers --time-limit --max-rows --resume"
FLAGS = {
    "nugpr_numba": "--paper --plot --version",
    "profiling.accuracy": "--data --only --max-rows",
    "profiling.benchmark": f"--only --quick {_RUNNER_FLAGS}",
    "profiling.draw_docs": "--out",
    "profiling.gpu_report": "--out --peer-python --device --epochs --rows",
    "profiling.nsight_workload": "--rows",
    "profiling.paper": f"--only --quick --sizes --epochs {_RUNNER_FLAGS}",
}
FLAGS_0_2_0 = {
    "profiling.benchmark": "--release",
    "profiling.gpu.census": "--rows --smooth-rows",
    "profiling.gpu.nsight_workload": "--rows",
    "profiling.gpu.report": "--out --peer-python --device --epochs --rows",
    "profiling.paper": "--peer-epochs --release",
    "profiling.tables": "--data --only --contestants",
}


def run(module, *arguments, cwd=CHECKOUT):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@cache
def help_of(module):
    return run(module, "--help")


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASES for name in RELEASES[release]]
)
def test_a_released_call_still_binds_the_same_arguments(release, name):
    released = inspect.signature(RELEASES[release][name]).parameters
    today = inspect.signature(attrgetter(name)(nugpr_numba)).parameters
    for position, old in enumerate(released.values()):
        assert (today[old.name].kind, today[old.name].default) == (old.kind, old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(today)[position] == old.name
    added = [new for new in today.values() if new.name not in released]
    assert all(new.default is not new.empty for new in added)


@pytest.mark.parametrize("module", EXPORTS)
def test_a_released_name_is_still_exported(module):
    assert set(EXPORTS[module].split()) <= set(import_module(module).__all__)


def test_the_presets_still_have_their_settings():
    quick = {"optimizer": "quick", "posterior": "quick", "dense_limit": 1000}
    paper = {
        "optimizer": "algorithm1",
        "max_iter": 50,
        "n_clusters": 10,
        "normalize_y": False,
        "dtype": "float32",
    }
    assert NuGPR.quick().get_params().items() >= quick.items()
    assert NuGPR.paper().get_params().items() >= paper.items()
    assert NuGPR.paper(cluster_size=20).n_clusters is None


@pytest.mark.parametrize("name", BASES)
def test_a_released_error_is_still_caught_in_the_same_ways(name):
    kind = getattr(nugpr_numba, name)
    assert name in nugpr_numba.__all__ and kind is getattr(nugpr_numba.errors, name)
    assert all(issubclass(kind, base) for base in BASES[name])


def test_a_fit_still_has_the_released_attributes():
    data = datasets.make_1d(200)
    gp = NuGPR().fit(data.X, data.y)
    assert all(value is not None for value in attrgetter(*ATTRIBUTES.split())(gp))
    assert set(gp.history_[0]) >= {"stage", "loss", "hyperparameters", "cg_iterations"}
    likelihood = gp.log_marginal_likelihood()
    assert (likelihood.covariance, likelihood.n_rows) == ("exact", 200)


# Two epochs are too few to converge, and the record is all that matters here.
@pytest.mark.filterwarnings("ignore::nugpr_numba.NuGPRWarning")
def test_algorithm_1_still_records_its_cg_counts_as_a_list_of_integers():
    data = datasets.make_1d(60)
    epoch = NuGPR.paper(max_iter=2).fit(data.X, data.y).history_[0]
    assert set(epoch) >= {"stage", "loss", "hyperparameters", "cg_iterations"}
    assert isinstance(epoch["cg_iterations"], list)
    assert {type(count) for count in epoch["cg_iterations"]} == {int}


@pytest.mark.parametrize(("module", "flags"), [*FLAGS.items(), *FLAGS_0_2_0.items()])
def test_a_released_command_still_takes_its_flags(module, flags):
    assert set(flags.split()) <= set(re.findall(r"--[a-z-]+", help_of(module)))


def test_the_released_workloads_can_still_be_named():
    named = set(re.findall(r"\w+", help_of("profiling.gpu.nsight_workload").split("\n\n")[0]))
    assert named >= {"paper", "default", "kernels"}


@pytest.mark.parametrize("command", ["profiling.nsight_commands", "profiling.gpu.nsight_commands"])
def test_the_released_nsight_command_prints_commands_that_exist(command):
    modules = set(re.findall(r"-m (profiling\S+)", run(command)))
    assert modules and all("--rows" in help_of(module) for module in modules)


def test_the_released_accuracy_command_still_measures(tmp_path):
    data = datasets.make_1d(200)
    np.savez(tmp_path / "set.npz", X=data.X, y=data.y, is_test=np.arange(200) % 4 == 0)
    printed = run("profiling.accuracy", "--data", tmp_path, "--only", "set", "--max-rows", 120)
    assert float(re.search(r"Mean: RMS error \| (\S+)", printed)[1]) < 0.01
