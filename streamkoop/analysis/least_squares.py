"""Batch least squares by the normal equations, for many rows and few columns."""

import numpy as np

from streamkoop.arrays import Floats


def inverse_gram(columns: Floats) -> Floats:
    """With a slight ridge: what the data leave open gets a huge variance, not an error."""
    gram = columns.T @ columns
    norms = np.sqrt(gram.diagonal()) + 1e-100
    scales = np.outer(norms, norms)
    return np.asarray(np.linalg.inv(gram / scales + 1e-12 * np.eye(len(gram))) / scales)


def regress(columns: Floats, target: Floats) -> Floats:
    inverse = inverse_gram(columns)
    first = inverse @ (columns.T @ target)
    return np.asarray(first + inverse @ (columns.T @ (target - columns @ first)))


def unexplained(columns: Floats, target: Floats) -> Floats:
    return np.asarray(target - columns @ regress(columns, target))


def projected_out(columns: Floats, targets: Floats) -> Floats:
    """As `unexplained`, in half the time and less exactly."""
    return np.asarray(targets - columns @ (inverse_gram(columns) @ (columns.T @ targets)))
