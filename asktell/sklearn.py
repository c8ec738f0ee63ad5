"""The surrogate as a scikit-learn regressor, for pipelines and cross-validation. It needs the `sklearn` extra."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

from asktell.designer import Designer, engine_of
from asktell.emulation.column_ranges import column_ranges
from asktell.errors import InputError, MissingExtraError
from asktell.space import as_space
from asktell.space.parsing import labels_in
from asktell.study.definition.settings import unused_name

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise MissingExtraError.of("asktell.sklearn", "scikit-learn", "sklearn") from error

__all__ = ["Regressor"]


class Regressor(RegressorMixin, BaseEstimator):
    """Gaussian process regression by asktell's default surrogate. Every input and result must be a finite number.

    Args:
        space: The inputs, as `Designer` takes them. By default each column's range.
        surrogate, outputs, noise, seed, device: As for `Designer`.

    Named inputs and outputs are matched to a DataFrame's columns by name, and otherwise by position.

    Attributes:
        designer_: The `Designer` that holds the training data, for `diagnose`, `sensitivity`, `ask` and the rest.
    """

    _inputs: list[int] | slice = slice(None)  # the column of X for each input
    _outputs: list[int] | slice = slice(None)

    def __init__(
        self,
        *,
        space: Any = None,
        surrogate: Any = "auto",
        outputs: Any = None,
        noise: Any = "auto",
        seed: int | None = 0,
        device: Any = "cpu",
    ) -> None:
        self.space, self.surrogate, self.outputs = space, surrogate, outputs
        self.noise, self.seed, self.device = noise, seed, device

    def fit(self, X: Any, y: Any, noise: Any = None) -> Regressor:
        """Fit the surrogate to the results `y`, (n,) or (n, k), at the (n, d) points `X`.

        `noise` is each row's known standard deviation, (n,) or shaped like `y`, with NaN where it is to be inferred.
        """
        targets = labels_in(y) if hasattr(y, "columns") else []
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, multi_output=True, ensure_min_samples=2)
        features, settings = list(getattr(self, "feature_names_in_", ())), self.get_params(deep=False)
        if self.space is None:
            settings["space"] = _named(column_ranges(X, y), features)
        if self.outputs is None and y.ndim == 2 and y.shape[1] > 1:
            settings["space"] = as_space(settings["space"])
            settings["outputs"] = [unused_name(f"y{k}", settings["space"].names) for k in range(y.shape[1])]
        designer = Designer(**settings)
        if engine_of(designer).study.settings.formulas:
            raise InputError("A Regressor predicts the columns of y, so it takes no Formula. Use a Designer for that.")
        inputs = _columns(designer.space.names if designer.space.named else (), features, "X")
        outputs = _columns(designer.outputs if self.outputs and len(targets) > 1 else (), targets, "y")
        designer.tell(
            X[:, inputs], y[..., outputs], noise=None if noise is None else _like(y, noise, targets)[..., outputs]
        )
        engine_of(designer).adviser.emulator()  # a Designer would put off the fit until it is needed
        self.designer_, self._inputs, self._outputs = designer, inputs, outputs
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean at (m, d) points, (m,) or (m, k) as `y` was in `fit`; with `return_std`, that and its std."""
        check_is_fitted(self)
        declared = self.space is not None
        if not (declared and self.designer_.space.named and hasattr(X, "columns") and _has_names(labels_in(X))):
            X = validate_data(self, X, dtype=np.float64, reset=False)[:, self._inputs]
        # Most test folds reach beyond the range of their training data, so only declared bounds get a warning.
        predictor = engine_of(self.designer_).predictor(X, None, "predict", warn=declared)
        moments = list(predictor.prediction(noise=False)) if return_std else [predictor.mean()]
        if isinstance(self._outputs, list):
            moments = [moment[:, np.argsort(self._outputs)] for moment in moments]
        return tuple(moments) if return_std else moments[0]

    def __getstate__(self) -> dict[str, Any]:
        """With the fit, which a Designer leaves out of its pickle. It holds closures, so it needs cloudpickle."""
        state = dict(super().__getstate__())
        if "designer_" in state:
            with suppress(TypeError, pickle.PicklingError):  # a posterior of the user's own is then fitted again
                state["designer_"] = cloudpickle.dumps((self.designer_, engine_of(self.designer_).adviser))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(state.get("designer_"), bytes):
            self.designer_, adviser = pickle.loads(state["designer_"])
            engine_of(self.designer_)._adviser = adviser

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _like(y: np.ndarray, noise: Any, targets: list[Any]) -> np.ndarray:
    """`noise` for each of the results `y`, whose columns have the labels `targets`."""
    try:
        levels = np.asarray(noise[targets] if targets and hasattr(noise, "columns") else noise, dtype=float)
        return np.broadcast_to(levels.T, y.T.shape).T
    except (KeyError, TypeError, ValueError):
        raise InputError(f"noise must have a standard deviation for each of the {len(y)} rows, or be like y.") from None


def _named(ranges: list[tuple[float, float]], features: list[str]) -> Any:
    """By the features' names, if each can be that of an input."""
    usable = {name for name in features if name and name == name.strip() and name.isprintable()}
    return dict(zip(features, ranges, strict=True)) if len(usable) == len(ranges) else ranges


def _has_names(labels: list[Any]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _columns(names: Sequence[str] | None, labels: list[Any], table: str) -> list[int] | slice:
    """Where each of `names` is among a table's `labels`; or all of its columns, if either side has no names."""
    if not names or not _has_names(labels):
        return slice(None)
    if len(labels) != len(names) or set(labels) != set(names):
        raise InputError(f"{table} has the columns {labels[:50]}, not {list(names)[:50]}. Rename or select them.")
    return [labels.index(name) for name in names]
