"""The bar shows on long fits that someone is watching, and nothing is printed otherwise."""

import io
import multiprocessing
import sys
from types import SimpleNamespace

import pytest
from tqdm import std

from nugpr_numba import NuGPR
from tests.inputs.regimes import sample


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def printed(monkeypatch, capsys):
    """What a fit prints, when tqdm's clock moves by ``tick`` seconds each time it is read."""

    def run(stream, tick, model=None):
        readings = iter(range(10**9))
        with monkeypatch.context() as patch:
            patch.setattr(std, "time", lambda: tick * next(readings))
            patch.setattr(sys, "stderr", stream)
            (model or NuGPR("rbf")).fit(*sample(40)[:2])
        assert capsys.readouterr().out == ""
        return stream.getvalue()

    return run


def test_a_long_fit_in_a_terminal_shows_its_loss_and_then_clears_the_line(printed):
    text = printed(Terminal(), tick=1.0)
    assert "nuGPR exact: step" in text
    assert "loss=" in text
    assert not text.split("\r")[-2].strip()


def test_algorithm_1_counts_its_epochs(printed):
    assert "12/12" in printed(Terminal(), 1.0, NuGPR.paper(max_iter=12, n_clusters=2))


def test_a_short_fit_in_a_terminal_is_silent(printed):
    assert printed(Terminal(), tick=1e-6) == ""


def test_a_long_fit_into_a_pipe_is_silent(printed):
    assert printed(io.StringIO(), tick=1.0) == ""


@pytest.mark.parametrize(
    ("shell", "is_shown"),
    [(SimpleNamespace(kernel=object()), True), (SimpleNamespace(), False), (None, False)],
    ids=["notebook", "piped IPython", "IPython merely imported"],
)
def test_a_notebook_counts_as_watched(printed, monkeypatch, shell, is_shown):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert ("nuGPR" in printed(io.StringIO(), tick=1.0)) == is_shown


def test_a_worker_process_is_silent(printed, monkeypatch):
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    assert printed(Terminal(), tick=1.0) == ""


def test_verbose_decides_when_it_is_given(printed):
    assert printed(Terminal(), 1.0, NuGPR("rbf", verbose=False)) == ""
    assert "nuGPR exact" in printed(io.StringIO(), 1e-6, NuGPR("rbf", verbose=True))


@pytest.mark.parametrize("kind", ["none", "closed", "no isatty"])
def test_a_fit_needs_no_stderr(monkeypatch, kind):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", {"none": None, "closed": closed}.get(kind, object()))
    X, y, _ = sample(40)
    assert NuGPR("rbf").fit(X, y).score(X, y) > 0.9
