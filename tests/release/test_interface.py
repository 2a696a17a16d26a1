"""What each release offered keeps working. Lines may be added here, and none may be changed."""

import inspect
import os
import re
import subprocess
import sys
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


def run(module, *arguments, cwd=CHECKOUT):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_binds_the_same_arguments(name):
    released = inspect.signature(SIGNATURES[name]).parameters
    today = inspect.signature(attrgetter(name)(nugpr_numba)).parameters
    for position, old in enumerate(released.values()):
        assert (today[old.name].kind, today[old.name].default) == (old.kind, old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(today)[position] == old.name
    added = [new for new in today.values() if new.name not in released]
    assert all(new.default is not new.empty for new in added)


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


@pytest.mark.parametrize("module", FLAGS)
def test_a_released_command_still_takes_its_flags(module):
    assert set(FLAGS[module].split()) <= set(re.findall(r"--[a-z-]+", run(module, "--help")))


def test_the_released_nsight_command_prints_commands_that_exist():
    modules = set(re.findall(r"-m (profiling\S+)", run("profiling.nsight_commands")))
    assert modules and all("--rows" in run(module, "--help") for module in modules)


def test_the_released_accuracy_command_still_measures(tmp_path):
    data = datasets.make_1d(200)
    np.savez(tmp_path / "set.npz", X=data.X, y=data.y, is_test=np.arange(200) % 4 == 0)
    printed = run("profiling.accuracy", "--data", tmp_path, "--only", "set", "--max-rows", 120)
    assert float(re.search(r"Mean: RMS error \| (\S+)", printed)[1]) < 0.01
