"""The pictures of the automatic models show what the models predict."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from nugpr_numba import NuGPR, plotting
from tests.auto.tables import fitted, observed, regressor, shops, wave
from tests.tolerances import assert_close

NEW, NEW_Y, NEW_TRUTH = shops(1000, seed=1)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_effect_of_a_number_is_the_true_one_inside_its_band(ax):
    area, mean = plotting.plot_effect(fitted("auto"), "area", ax=ax).lines[0].get_data()
    assert np.std((mean - np.log(area))[2:]) < 0.15
    assert (
        ax.collections[0].get_paths()[0].contains_points(np.column_stack([area, mean])[1:-1]).all()
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("area", "sales")


def test_the_effect_of_a_category_and_of_a_date(ax):
    mean = plotting.plot_effect(fitted("auto"), 3, NEW, ax=ax).lines[0].get_ydata()
    assert [each.get_text() for each in ax.get_xticklabels()] == ["bakery", "butcher", "florist"]
    assert_close(mean - mean[2], [2, 0, 0], 0.1, 1.0)
    drawn = plotting.plot_effect(fitted("classes"), "opened", ax=Figure().add_subplot())
    assert_close(sum(line.get_ydata() for line in drawn.lines), np.ones(240), 1e-12)


@pytest.mark.parametrize("show", ["mean", "std"])
def test_the_map_is_the_prediction_at_each_place(show, ax):
    model = fitted("auto")
    mesh = plotting.plot_map(model, show=show, ax=ax).collections[0]
    lon, lat = mesh.get_coordinates()[20:22, 70:72].mean(axis=(0, 1))
    frame = shops(2000)[0]
    middle = {name: [frame[name].sort_values().iloc[1000]] for name in ("opened", "area")}
    typical, fields = (
        model._model.encoder.typical_row(model._model.examples),
        model._model.encoder.fields,
    )
    modes = {fields[at].name: [fields[at].levels[int(typical[at])]] for at in (3, 5)}
    row = pd.DataFrame(middle | modes).assign(lon=lon, lat=lat)
    assert mesh.get_array()[20, 70] == pytest.approx(model.predict(row, True)[show == "std"][0])


@pytest.mark.parametrize(("name", "top"), [("binary", 1.0), ("classes", 2)])
def test_the_map_of_a_classifier(name, top, ax):
    values = plotting.plot_map(fitted(name), ax=ax).collections[0].get_array()
    assert values.min() >= 0 and values.max() <= top
    assert (values == np.rint(values)).all() == (name == "classes")


@pytest.mark.parametrize("name", ["auto", "poisson", "binary"])
def test_the_calibration_curve_is_near_the_diagonal(name, ax):
    y = observed(name, NEW_Y, NEW_TRUTH, seed=1)
    promised, seen = plotting.plot_calibration(fitted(name), NEW, y, ax=ax).lines[0].get_data()
    assert np.abs(seen - promised).mean() < 0.07


def test_what_cannot_be_drawn_says_why():
    with pytest.raises(ValueError, match="no coordinates"):
        plotting.plot_map(regressor().fit(*wave(20)[:2]))
    for column, message in (("id", "identifier"), ("are", "did you mean 'area'")):
        with pytest.raises(ValueError, match=message):
            plotting.plot_effect(fitted("auto"), column)


@pytest.mark.parametrize("outputs", ["shared", "separate", "correlated"])
def test_the_effect_of_a_column_on_one_output_of_the_engine(outputs, ax):
    X = pd.DataFrame(np.random.default_rng(0).uniform(-2, 2, (60, 2)), columns=["a", "b"])
    model = NuGPR(outputs=outputs).fit(X, np.column_stack([np.sin(X.a) + X.b, X.a + X.b**2]))
    grid, mean = plotting.plot_effect(model, "b", output=1, ax=ax).lines[0].get_data()
    assert np.ptp(mean - grid**2) < 0.01 and np.ptp(grid) > 3.5
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "output 1")
    with pytest.raises(ValueError, match="output must be from 0 to 1"):
        plotting.plot_effect(model, 0, output=2, ax=ax)
    with pytest.raises(ValueError, match="none of the model's"):
        plotting.plot_effect(model, "c", ax=ax)
