"""The simulated machines: their equations, and where they start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamkoop.errors import InputError
from streamkoop.simulators.integration import VectorField, integrate

# A mistyped time should be refused, not integrated for hours.
MAX_STRIDES = 200_000_000


@dataclass(frozen=True, eq=False)
class System:
    """A polynomial differential equation with one sensor on each variable.

    Attributes
    ----------
    equations
        By variable, the terms of its derivative: `{"x*z": -1}` stands for −xz.
    step
        The default tick, in seconds.
    stride
        The integrator's step, in seconds.
    warm_up
        Seconds run before time 0, to reach the attractor.
    """

    equations: dict[str, dict[str, float]]
    step: float
    stride: float
    warm_up: float = 0.0

    @property
    def sensors(self) -> tuple[str, ...]:
        """The variables' names, in the order of the state's columns."""
        return tuple(self.equations)

    @property
    def longest_duration(self) -> float:
        """The latest time, in seconds, that `solve` accepts."""
        return MAX_STRIDES * self.stride

    def draw_start(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """A state drawn uniformly from [−1, 1]ⁿ, then run through the warm-up."""
        return np.array(self.solve(rng.uniform(-1, 1, len(self.sensors)), [self.warm_up])[0])

    def solve(self, start: ArrayLike, times: ArrayLike) -> NDArray[np.float64]:
        """The states at `times`, in any order, from `start` at time 0. Shape (T, n)."""
        try:
            state = np.array(start, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("the start must be numbers") from None
        if state.shape != (len(self.sensors),):
            raise InputError(f"the start needs one value for each of {', '.join(self.sensors)}")
        instants = checked_times(times, self.longest_duration)
        order = np.argsort(instants, kind="stable")
        states = np.empty((len(instants), len(state)))
        states[order] = integrate(self._field, state, instants[order], self.stride)
        return states

    @cached_property
    def _field(self) -> VectorField:
        terms = [
            (equation, coefficient, [self.sensors.index(name) for name in term.split("*")])
            for equation, derivative in enumerate(self.equations.values())
            for term, coefficient in derivative.items()
        ]
        equations, coefficients, factors = zip(*terms, strict=True)
        degree = max(map(len, factors))
        return VectorField(
            np.array(equations, dtype=np.int64),
            np.array(coefficients, dtype=np.float64),
            np.array([row + [-1] * (degree - len(row)) for row in factors], dtype=np.int64),
        )


def checked_times(times: ArrayLike, latest: float) -> NDArray[np.float64]:
    """The times as an array, if all are seconds from 0 to `latest`."""
    try:
        instants = np.atleast_1d(np.asarray(times, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError("the times must be numbers") from None
    if instants.ndim != 1 or not np.all((instants >= 0) & (instants <= latest)):
        raise InputError(f"times must be a list of seconds from 0 to {latest:g}")
    return instants


def _lorenz(sigma: float, rho: float, beta: float) -> dict[str, dict[str, float]]:
    return {
        "x": {"y": sigma, "x": -sigma},
        "y": {"x": rho, "y": -1, "x*z": -1},
        "z": {"x*y": 1, "z": -beta},
    }


def _oscillator(decay: float, frequency: float) -> dict[str, dict[str, float]]:
    """A mass on a spring whose eigenvalues are −decay ± i·frequency."""
    return {"x": {"v": 1}, "v": {"x": -(decay**2 + frequency**2), "v": -2 * decay}}


SYSTEMS = {
    "lorenz": System(_lorenz(10, 28, 8 / 3), step=0.01, stride=0.002, warm_up=25),
    "paper-lorenz": System(_lorenz(0.5, 0.75, 2), step=0.1, stride=0.01),
    "van-der-pol": System(
        {"x": {"v": 1}, "v": {"v": 1, "x*x*v": -1, "x": -1}}, step=0.05, stride=0.01, warm_up=25
    ),
    "oscillator": System(_oscillator(decay=0.05, frequency=2), step=0.05, stride=0.005),
}
"""By name, the polynomial systems that `simulate` takes. The reactor is not among them.

Each has its `equations`, its `sensors`, a default `step`, and `solve(start, times)`, which gives
the states without noise.
"""
