"""From a Koopman matrix to its eigenvalues, modes and eigenfunctions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamkoop.arrays import Complexes, Floats
from streamkoop.errors import needs_extra

if TYPE_CHECKING:
    import pandas as pd

MOST_DAMPING = 0.5
"""An oscillation that is damped more than this makes next to no resonance."""
_MOST_RESIDUAL = 0.3
_LEAST_AMPLITUDE = 0.01
"""As a share of a sensor's standard deviation."""
_MOST_SHOWN = 12


def rates_of(roots: ArrayLike, step: float) -> tuple[Complexes, NDArray[np.intp]]:
    """log(λ) / step, slowest decay first; and where each of those was among the roots."""
    values = np.array(roots, np.complex128)
    values[np.abs(values) < 1e-300] = 1e-300  # It decays at once; the floor keeps its rate finite.
    rates = np.asarray(np.log(values) / step, np.complex128)
    order = np.lexsort((-rates.imag, -rates.real))
    return rates[order], order


def generator_of(matrix: Floats, step: float) -> Floats:
    from scipy.linalg import logm  # slow to import, and most runs never need it

    return np.asarray(np.real(logm(matrix)) / step, dtype=np.float64)


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The modes of a Koopman matrix. Every array has one entry a mode, slowest decay first.

    Attributes
    ----------
    matrix
        K, such that φ(t + step) ≈ K φ(t). φ is 1, then the modal coordinates, or the
        dictionary's terms of the centred sensors.
    step
        Seconds.
    """

    matrix: Floats
    step: float
    _gram: Floats = field(repr=False)
    """The mean of φφᵀ."""
    _errors: Floats = field(repr=False)
    """The mean of eeᵀ, for the errors e = φ(t + step) − K φ(t)."""
    _readout: Mapping[str, Floats] = field(repr=False)
    """By sensor, the row that gives its value from φ."""
    _lift: Callable[[Mapping[str, ArrayLike]], Floats] = field(repr=False)
    _confirmed: Complexes | None = field(default=None, repr=False)
    """The eigenvalues known to be physical, if the fit has tested them."""

    @cached_property
    def eigenvalues(self) -> Complexes:
        """Continuous time: growth in 1/s, and the imaginary part in rad/s."""
        return self._decomposition[0]

    @property
    def frequencies(self) -> Floats:
        """In Hz. An oscillation is a pair of modes, both with its frequency."""
        return np.abs(self.eigenvalues.imag) / (2 * np.pi)

    @property
    def damping(self) -> Floats:
        """The damping ratio: 0 for a steady oscillation, 1 for pure decay, negative for growth."""
        size = np.abs(self.eigenvalues)
        steady = size * self.step < 1e-12
        return np.where(steady, 0.0, -self.eigenvalues.real / np.where(steady, 1.0, size))

    @property
    def residuals(self) -> Floats:
        """‖g(t + step) − λ·g(t)‖ / ‖g‖ on the data, for each eigenfunction g, as in ResDMD.

        Near 0 the mode is in the data. Near |1 − λ| it says no more than holding g would.
        """
        return _norms(self._decomposition[1], self._errors)

    @property
    def modes(self) -> dict[str, Complexes]:
        """By sensor, each mode's RMS amplitude and phase, in the sensor's units."""
        return {name: row @ self._decomposition[2] for name, row in self._readout.items()}

    @property
    def physical(self) -> NDArray[np.bool_]:
        """Which modes are the machine's own, and not the fit's, the noise's or the constant."""
        rates = self.eigenvalues
        if self._confirmed is not None:
            return np.asarray(np.isclose(rates[:, None], self._confirmed, 1e-7, 0).any(axis=1))
        rows = np.array(list(self._readout.values())).reshape(-1, len(rates))
        spreads = _norms(rows, self._gram - np.outer(self._gram[0], self._gram[0]))[:, None]
        is_seen = (np.abs(rows @ self._decomposition[2]) > _LEAST_AMPLITUDE * spreads) & (
            spreads > 0
        )
        motion, residuals = np.abs(1 - np.exp(rates * self.step)), self.residuals
        is_resonant = (self.damping < MOST_DAMPING) & (residuals < motion)
        is_clear = (residuals < _MOST_RESIDUAL) & (is_resonant | (rates.imag == 0))
        return np.asarray(is_seen.any(axis=0) & is_clear & (motion > 1e-9))

    @property
    def generator(self) -> Floats:
        """The real part of log(K) / step, such that dφ/dt ≈ L φ."""
        return generator_of(self.matrix, self.step)

    def eigenfunctions(self, states: Mapping[str, ArrayLike]) -> Complexes:
        """The eigenfunctions, (T, modes), at states given as T values by sensor.

        Each has an RMS of 1 on the data, and a sensor is the sum of its modes times these, but for
        noise. Give states one `step` apart: a model with delays gives NaN until it has enough of
        them, and modal coordinates take some steps to settle.
        """
        return np.asarray(self._lift(states) @ self._decomposition[1].T)

    def to_frame(self) -> "pd.DataFrame":
        """A row a mode, with its amplitude in each sensor. Needs the `pandas` extra."""
        try:
            import pandas as pd
        except ImportError:
            raise needs_extra("to_frame", "pandas") from None

        figures = {
            "frequency": self.frequencies,
            "damping": self.damping,
            "growth": self.eigenvalues.real,
            "residual": self.residuals,
            "physical": self.physical,
        }
        amplitudes = {f"amplitude {name}": np.abs(own) for name, own in self.modes.items()}
        return pd.DataFrame(figures | amplitudes).rename_axis("mode")

    def __repr__(self) -> str:
        listed = listed_modes(self)
        lines = [f"Spectrum: {self.physical.sum()} of {len(self.matrix)} eigenvalues are physical"]
        lines += [f"{'Hz':>12}{'damping':>12}{'growth (1/s)':>14}"] * bool(len(listed))
        lines += [
            f"{self.frequencies[m]:12.5g}{self.damping[m]:12.3g}{self.eigenvalues[m].real:14.3g}"
            for m in listed[:_MOST_SHOWN]
        ]
        if len(listed) > _MOST_SHOWN:
            lines.append(f"and {len(listed) - _MOST_SHOWN} more")
        return "\n".join(lines)

    @cached_property
    def _decomposition(self) -> tuple[Complexes, Complexes, Complexes]:
        """The rates, the eigenfunctions' coefficients as rows, and their inverse."""
        roots, vectors = np.linalg.eig(self.matrix.T)
        rates, order = rates_of(roots, self.step)
        left = vectors.T[order].astype(np.complex128)
        sizes = _norms(left, self._gram)
        # A direction that the data never took has no size, and gets a mode of no amplitude.
        sizes = np.maximum(sizes, 1e-12 * _norms(np.abs(left), np.abs(self._gram)) + 1e-150)
        return rates, left / sizes[:, None], np.linalg.pinv(left) * sizes


def listed_modes(spectrum: Spectrum) -> NDArray[np.intp]:
    """The physical modes, one of each conjugate pair: oscillations by frequency, then decays."""
    turning = spectrum.eigenvalues.imag
    kept = np.flatnonzero(spectrum.physical & (turning >= 0))
    return kept[np.lexsort((turning[kept], turning[kept] == 0))]


def _norms(rows: NDArray[np.inexact], moments: Floats) -> Floats:
    squares = np.einsum("ij,ij->i", rows @ moments, rows.conj()).real
    return np.asarray(np.sqrt(np.maximum(squares, 0.0)))
