"""The paper's four measures of an estimate, for problems whose true coefficients are known."""

import dask
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._runtime.errors import InputError
from ._tables.user_types import FeaturesLike

__all__ = ["estimation_error", "prediction_error", "sensitivity", "specificity"]


def prediction_error(X: FeaturesLike, coef: ArrayLike, true_coef: ArrayLike) -> float:
    """The mean of ``(X @ (coef - true_coef)) ** 2``.

    Parameters
    ----------
    X : array, sparse matrix, data frame or Dask collection of shape (n_samples, n_features)
        The features.
    coef, true_coef : array-like of shape (n_features,)
        The estimate and the truth, in X's column order.

    Returns
    -------
    float
    """
    error = np.subtract(*_vectors(coef, true_coef))
    try:
        if dask.is_dask_collection(X):
            X = (X.to_dask_array() if hasattr(X, "columns") else X).astype(float)
        elif not sp.issparse(X):
            X = np.asarray(X, float)
    except (ValueError, TypeError) as problem:
        raise InputError(f"X must hold only numbers ({problem}). Drop other columns.") from None
    if X.ndim != 2 or X.shape[1] != len(error) or X.shape[0] == 0:
        raise InputError(
            f"X has the shape {X.shape}. It needs rows, and a column for each of the "
            f"{len(error):,} coefficients."
        )
    return float(((X @ error) ** 2).mean())


def estimation_error(coef: ArrayLike, true_coef: ArrayLike) -> float:
    """The Euclidean norm of ``coef - true_coef``.

    Parameters
    ----------
    coef, true_coef : array-like of shape (n_features,)
        The estimate and the truth.

    Returns
    -------
    float
    """
    return float(np.linalg.norm(np.subtract(*_vectors(coef, true_coef))))


def sensitivity(coef: ArrayLike, true_coef: ArrayLike) -> float:
    """The share of the truly non-zero coefficients that are selected.

    Parameters
    ----------
    coef, true_coef : array-like of shape (n_features,)
        Coefficients or boolean supports. Pass a model's `support_`: on a connected graph
        nearly all of its `coef_` is non-zero, if tiny.

    Returns
    -------
    float
        NaN if no true coefficient is non-zero.
    """
    estimate, truth = _vectors(coef, true_coef)
    return _share(estimate[truth != 0] != 0)


def specificity(coef: ArrayLike, true_coef: ArrayLike) -> float:
    """The share of the truly zero coefficients that are not selected.

    Parameters
    ----------
    coef, true_coef : array-like of shape (n_features,)
        Coefficients or boolean supports, as for `sensitivity`.

    Returns
    -------
    float
        NaN if no true coefficient is zero.
    """
    estimate, truth = _vectors(coef, true_coef)
    return _share(estimate[truth == 0] == 0)


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else float("nan")


def _vectors(coef: ArrayLike, true_coef: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    estimate, truth = _vector("coef", coef), _vector("true_coef", true_coef)
    if len(estimate) != len(truth):
        raise InputError(
            f"coef has {len(estimate):,} values and true_coef has {len(truth):,}. Give one for "
            "every feature in both, zeros included."
        )
    return estimate, truth


def _vector(name: str, values: ArrayLike) -> np.ndarray:
    try:
        vector = np.asarray(values, float)
    except (ValueError, TypeError):
        raise InputError(f"{name} must be an array of numbers, not {values!r:.80}.") from None
    if vector.ndim == 2 and len(vector) == 1:  # a two-class model's coef_
        vector = vector[0]
    if vector.ndim != 1:
        raise InputError(f"{name} has the shape {vector.shape}. Pass one value a feature.")
    if not np.isfinite(vector).all():
        raise InputError(f"{name} has NaN or infinite values. Use 0 for an absent feature.")
    return vector
