"""The scikit-learn adapter is the Designer's surrogate, and keeps scikit-learn's conventions."""

import copy
import pickle
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from asktell import DataWarning, Designer, ExtrapolationWarning, InputError, Output, Real
from asktell.designer import engine_of
from asktell.problems import franke
from asktell.sklearn import Regressor
from asktell.surrogates import BART, GP

X, NEW = np.random.default_rng(0).random((2, 30, 2))
y = franke(X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::asktell.errors.DataWarning")  # some checks fit noise, with outliers
@parametrize_with_checks([Regressor(surrogate="gp")])
def test_scikit_learns_own_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or else one of them skips itself
    check(estimator)


def test_it_predicts_as_a_designer_with_the_same_settings():
    settings = {"space": [(0, 1), Real(1e-3, 1, log=True)], "outputs": Output(log=True), "surrogate": "gp", "noise": 0}
    designer = Designer(seed=0, **settings)
    designer.tell(X, y)
    regressor = clone(Regressor(**settings)).fit(X, y)
    np.testing.assert_array_equal(regressor.predict(NEW, return_std=True), tuple(designer.predict(NEW)))
    np.testing.assert_allclose(regressor.predict(NEW), designer.mean(NEW))
    with pytest.warns(ExtrapolationWarning):
        regressor.predict([[2, 0.5]])


def test_it_is_cross_validated_in_a_pipeline_without_warnings():
    pipeline = make_pipeline(StandardScaler(), Regressor(surrogate="gp"))
    assert cross_val_score(pipeline, X, y, cv=3, error_score="raise").mean() > 0.8
    mean, std = pipeline.fit(X, y).predict(NEW, return_std=True)
    assert np.mean(np.abs(mean - franke(NEW)) < 3 * std) > 0.8


def test_a_frame_names_the_inputs_and_may_have_a_constant_column_and_several_outputs():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "fixed": 1e20})
    both = np.column_stack([y, 5 - X[:, 0]])
    regressor = Regressor(surrogate="gp", noise=0).fit(frame, both)
    assert regressor.designer_.space.names == ("a", "b", "fixed")
    np.testing.assert_allclose(regressor.predict(frame), both, atol=1e-3)


def test_an_outlier_is_not_left_out_silently():
    with pytest.warns(DataWarning, match="run 1 "):
        Regressor(surrogate="gp").fit(X, np.r_[-9999, y[1:]])


def test_named_inputs_go_by_name_in_fit_and_in_predict():
    frame, new = (pd.DataFrame({"b": 10 * points[:, 1], "a": points[:, 0]}) for points in (X, NEW))
    regressor = Regressor(space={"a": (0, 1), "b": (0, 10)}, surrogate="gp")
    expected = regressor.fit(X * [1, 10], y).predict(NEW * [1, 10])
    np.testing.assert_array_equal(regressor.predict(new), expected)
    regressor.fit(frame, y)
    np.testing.assert_array_equal(regressor.predict(new), expected)
    np.testing.assert_array_equal(regressor.predict(new[["a", "b"]]), expected)
    with pytest.warns(UserWarning, match="feature names"):  # an array has the columns of the frame that was fitted
        np.testing.assert_array_equal(regressor.predict(new.to_numpy()), expected)
    with pytest.raises(InputError, match=r"\['c', 'a'\], not \['a', 'b'\]"):
        regressor.fit(frame.rename(columns={"b": "c"}), y)


def test_named_outputs_go_by_name_and_are_predicted_in_the_order_of_y():
    targets = pd.DataFrame({"g": X[:, 0] - 5, "h": X[:, 1], "f": 1 + y})
    regressor = Regressor(outputs={"f": Output(log=True), "g": 1, "h": 1}, surrogate="gp", noise=0).fit(X, targets)
    np.testing.assert_array_equal(regressor.designer_.y, targets[["f", "g", "h"]])
    np.testing.assert_allclose(regressor.predict(X), targets, atol=1e-3)
    np.testing.assert_allclose(regressor.predict(X, return_std=True)[0], targets, atol=1e-3)
    with pytest.raises(InputError, match="y has the columns"):
        regressor.fit(X, targets.rename(columns={"h": "k"}))


@pytest.mark.parametrize(
    ("names", "space"), [(["y1", "y0"], None), (["y0", "_y0"], {"y0": (0, 1), "_y0": (0, 1)}), (["", " b"], None)]
)
def test_a_feature_may_have_any_name(names, space):
    frame = pd.DataFrame(X, columns=names)
    regressor = Regressor(space=space, surrogate="gp").fit(frame, X**2)
    np.testing.assert_allclose(regressor.predict(frame), X**2, atol=1e-2)


def wave(points):
    return np.sin(3 * points[:, 0]) + points[:, 1] ** 2


def error_of(model, points, new):
    return np.std(model.fit(points, wave(X)).predict(new) - wave(NEW))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("centre", [0, 0.3])
def test_rounding_noise_is_no_range(dtype, centre):
    ulp, rng = np.spacing(dtype(0.3)), np.random.default_rng(1)
    noise, more = centre + ulp * rng.integers(2, size=30), centre + ulp * rng.integers(-20, 20, size=30)
    regressor = Regressor(surrogate="gp")
    error = error_of(regressor, np.c_[X, noise].astype(dtype), np.c_[NEW, more].astype(dtype))
    assert error < 1.5 * error_of(Regressor(surrogate="gp"), X, NEW)
    assert regressor.designer_.space.inputs["x2"].high >= 1


def test_the_null_components_of_a_pca_do_no_harm():
    pipelines = [make_pipeline(PCA(count), Regressor(surrogate="gp")) for count in (2, 6)]
    errors = [error_of(pipeline, np.tile(X, 3), np.tile(NEW, 3)) for pipeline in pipelines]
    assert errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize("units", [(1, 1e-19), pytest.param((1e20, 1), marks=pytest.mark.slow)])
def test_a_column_in_tiny_units_keeps_its_range_beside_one_of_noise(units):
    noise = 1e-17 * units[0] * np.random.default_rng(1).standard_normal(30)
    points = np.c_[(X - 0.5) * units, noise]
    region = Regressor(surrogate="gp").fit(points, np.c_[X[:, 0], wave(X)]).designer_.space.region
    np.testing.assert_array_equal([region.low[:2], region.high[:2]], [points.min(0)[:2], points.max(0)[:2]])
    assert region.high[2] > 1e12 * noise.max()


def through_joblib(regressor, file):
    joblib.dump(regressor, file)
    return joblib.load(file)


@pytest.mark.parametrize(
    "duplicate",
    [
        lambda regressor, _: pickle.loads(pickle.dumps(regressor)),
        pytest.param(lambda regressor, _: copy.deepcopy(regressor), marks=pytest.mark.slow),
        pytest.param(through_joblib, marks=pytest.mark.slow),
    ],
    ids=["pickle", "deepcopy", "joblib"],
)
def test_a_copy_has_the_fit_and_a_study_of_its_own(duplicate, tmp_path):
    regressor = Regressor(space=[(0, 1), (0, 1)]).fit(X[:12], y[:12])
    twin = duplicate(regressor, tmp_path / "model")
    adviser = engine_of(twin.designer_).adviser
    loaded = adviser._emulator
    np.testing.assert_array_equal(twin.predict(NEW, return_std=True), regressor.predict(NEW, return_std=True))
    assert adviser.emulator() is loaded
    twin.designer_.tell(X[12:13], y[12:13])
    assert (adviser.emulator().size, len(regressor.designer_.runs)) == (13, 12)


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["gp", "treed", "ensemble", BART(sweeps=300)])
def test_every_surrogate_is_pickled_with_its_fit(surrogate):
    regressor = Regressor(surrogate=surrogate).fit(X[:12], y[:12])
    twin = pickle.loads(pickle.dumps(regressor))
    assert engine_of(twin.designer_).adviser._emulator is not None
    np.testing.assert_array_equal(twin.predict(NEW, return_std=True), regressor.predict(NEW, return_std=True))


class Locking:
    def fit(self, data):
        posterior = GP().fit(data)
        posterior.lock = threading.Lock()
        return posterior


def test_a_posterior_that_cannot_be_pickled_is_fitted_again():
    regressor = Regressor(surrogate=Locking()).fit(X, y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(regressor)).predict(NEW), regressor.predict(NEW))


def test_a_known_noise_for_each_row():
    X = np.linspace(0, 1, 20)[:, None]
    y, noise = np.sin(3 * X[:, 0]) + (np.arange(20) % 4 == 1), np.where(np.arange(20) % 4 == 1, 2.0, 0.001)
    model = Regressor(surrogate="gp").fit(X, np.column_stack([y, -y]), noise=noise)
    assert model.predict(X) == pytest.approx(np.sin(3 * X) * [1, -1], abs=0.01)
    with pytest.raises(InputError, match="each of the 20 rows"):
        Regressor().fit(X, y, noise=noise[1:])
