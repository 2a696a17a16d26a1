import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from nugpr_numba import NuGPR
from nugpr_numba.datasets import make_1d, make_3d
from nugpr_numba.plotting import plot_calibration, plot_covariance, plot_history, plot_prediction

LINE, BALLS = make_1d(300), make_3d(200)


@pytest.fixture(scope="module")
def model():
    return NuGPR().fit(LINE.X, LINE.y)


@pytest.fixture(scope="module")
def paper_model():
    # Shuffled, so that a picture which forgot to sort by cluster would show it.
    rows = np.random.default_rng(0).permutation(len(LINE.X))
    return NuGPR.paper(max_iter=3).fit(
        LINE.X[rows],
        LINE.y[rows],
        clusters=LINE.clusters[rows],
        representatives=LINE.representatives,
    )


@pytest.fixture
def ax():
    return Figure().add_subplot()


def curves(ax):
    return {line.get_label(): line.get_data() for each in ax.figure.axes for line in each.lines}


@pytest.mark.parametrize("include_noise", [True, False])
def test_one_column_shows_the_mean_the_band_and_the_training_rows(model, ax, include_noise):
    one_std = 0.682689492
    assert plot_prediction(model, level=one_std, include_noise=include_noise, ax=ax) is ax
    x, drawn = curves(ax)["mean"]
    mean, std = model.predict(x[:, None], return_std=True, include_noise=include_noise)
    assert (x[0], x[-1]) == (LINE.X.min(), LINE.X.max())
    np.testing.assert_allclose(drawn, mean)
    band, dots = ax.collections
    outline = band.get_paths()[0].vertices
    distances = np.abs(outline[:, 1] - np.interp(outline[:, 0], x, mean))
    np.testing.assert_allclose(distances, np.interp(outline[:, 0], x, std), rtol=1e-6)
    np.testing.assert_array_equal(dots.get_offsets(), np.column_stack([LINE.X, LINE.y]))


def test_several_columns_are_ordered_by_the_mean_of_the_chosen_output(ax):
    model = NuGPR("rbf").fit(BALLS.X, np.column_stack([BALLS.y, -BALLS.y]))
    plot_prediction(model, BALLS.X_test, np.outer(BALLS.y_test, [1, -1]), output=1, ax=ax)
    _, drawn = curves(ax)["mean"]
    coords, observed = np.asarray(ax.collections[1].get_offsets()).T
    assert (np.diff(drawn) >= 0).all()
    np.testing.assert_allclose(drawn[coords.astype(int)], model.predict(BALLS.X_test)[:, 1])
    np.testing.assert_array_equal(observed, -BALLS.y_test)


@pytest.mark.filterwarnings("error")
def test_a_data_frame_has_its_columns_checked_and_raises_no_warning(ax):
    frame = pd.DataFrame(BALLS.X, columns=["a", "b", "c"])
    model = NuGPR("rbf").fit(frame, BALLS.y)
    plot_prediction(model, ax=ax)
    np.testing.assert_allclose(curves(ax)["mean"][1], np.sort(model.predict(frame)))
    with pytest.raises(ValueError, match="feature names"):
        plot_prediction(model, frame[["c", "b", "a"]], ax=ax)


def test_the_heat_map_keeps_diagonal_blocks_and_flattens_the_rest(paper_model, ax):
    assert plot_covariance(paper_model, max_clusters=2, ax=ax) is ax
    image = ax.images[0].get_array().filled(np.nan)
    exact, clustered = image[:, :60], image[:, -60:]
    rows = np.vstack([paper_model.X_train_[paper_model.labels_ == label] for label in (0, 1)])
    np.testing.assert_allclose(exact, paper_model.kernel_(rows, rows))
    np.testing.assert_array_equal(clustered[:30, :30], exact[:30, :30])
    np.testing.assert_array_equal(clustered[30:, 30:], exact[30:, 30:])
    between = paper_model.kernel_(LINE.representatives)[0, 1]
    np.testing.assert_allclose(clustered[:30, 30:], between)


def test_the_heat_map_at_a_high_rank_is_the_exact_one(ax):
    model = NuGPR.paper(optimizer=None, off_diagonal_rank=20).fit(LINE.X, LINE.y, LINE.clusters)
    image = plot_covariance(model, max_rows=60, ax=ax).images[0].get_array()
    assert np.abs(image[:, :60] - image[:, -60:]).max() < 1e-3


def test_the_heat_map_samples_the_rows(paper_model, ax):
    assert len(plot_covariance(paper_model, max_rows=50, ax=ax).images[0].get_array()) == 50


def test_history_of_algorithm1_has_the_loss_and_the_iterations(paper_model, ax):
    assert plot_history(paper_model, ax=ax) is ax
    drawn, history = curves(ax), paper_model.history_
    assert list(drawn["loss"][1]) == [record["loss"] for record in history]
    assert list(drawn["CG, most"][1]) == [max(record["cg_iterations"]) for record in history]
    assert list(drawn["CG, mean"][1]) == [np.mean(record["cg_iterations"]) for record in history]


def test_history_of_the_closed_form_has_every_loss_and_no_second_axis(model, ax):
    plot_history(model, ax=ax)
    losses = np.nansum([values for _, values in curves(ax).values()], axis=0)
    assert list(losses) == [record["loss"] for record in model.history_]
    assert ax.figure.axes == [ax]


@pytest.mark.parametrize(("spread", "share"), [(0.5, 0.823), (1, 0.5), (2, 0.264)])
def test_calibration_finds_the_share_inside_the_central_half(model, ax, spread, share):
    X = np.repeat(LINE.X_test, 40, axis=0)
    mean, std = model.predict(X, return_std=True)
    y = np.random.default_rng(0).normal(mean, spread * std)
    assert plot_calibration(model, X, y, ax=ax) is ax
    assert np.interp(0.5, *curves(ax)["model"]) == pytest.approx(share, abs=0.03)


def test_without_axes_a_figure_is_made(model):
    plt.switch_backend("agg")
    figure = plot_history(model).figure
    assert plt.gcf() is figure
    plt.close(figure)


def test_without_matplotlib_the_error_says_what_to_install(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_history(model)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda model: plot_prediction(model, level=95), "level"),
        (lambda model: plot_prediction(model, output=1), "output"),
        (lambda model: plot_prediction(model, y=LINE.y), "without X"),
        (lambda model: plot_prediction(model, BALLS.X), r"shape \(rows, 1\)"),
        (lambda model: plot_prediction(model, LINE.X, LINE.y_test), "300 rows, and y has 75"),
        (lambda model: plot_covariance(model, max_rows=0), "max_rows"),
        (lambda model: plot_calibration(model, LINE.X, np.ones((300, 2))), "2 outputs"),
        (
            lambda model: plot_history(NuGPR(model.kernel_, optimizer=None).fit(LINE.X, LINE.y)),
            "no history",
        ),
    ],
)
def test_bad_requests_name_their_cause(model, draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw(model)


@pytest.mark.parametrize("draw", [plot_prediction, plot_covariance, plot_history])
def test_an_unfitted_model_is_refused(draw):
    with pytest.raises(NotFittedError):
        draw(NuGPR())
