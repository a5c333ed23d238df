"""Times streamkoop on simulated data, beside other libraries where they are installed.

    python benchmarks/speed.py [TRIAL ...]

Each figure is the best of a few rounds, on one thread. `make bench` installs the peers.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import gc
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from streamkoop import Estimator
from streamkoop._numba.decorators import entry
from streamkoop._numba.lanes import multiply_add, spread, total
from streamkoop._numba.vectors import padded, subtract_and_add_rows
from streamkoop.arrays import Floats
from streamkoop.fusion.bank import new_bank
from streamkoop.models import rls
from streamkoop.simulators import Faults, simulate

STEP = 0.01
HAS_PEERS = all(map(find_spec, ("odmd", "padasip", "filterpy")))


def lorenz(ticks: int) -> tuple[np.ndarray, Floats, Floats]:
    """Sensors every 1, 10 and 7 steps: 1.24 readings a tick."""
    periods = {"x": STEP, "y": 10 * STEP, "z": 7 * STEP}
    run = simulate("lorenz", duration=ticks * STEP, periods=periods, faults=Faults(noise=0.01))
    return run.sensors, run.times, run.values


def best(*runs: Callable[[], object], rounds: int = 5) -> Floats:
    """Each run's least time in seconds. Rounds are interleaved, so all meet the same machine."""
    times = np.zeros((rounds, len(runs)))
    for round_, run in np.ndindex(times.shape):
        began = time.perf_counter()
        runs[run]()
        times[round_, run] = time.perf_counter() - began
    return times.min(axis=0)


def assembled(rows: list[tuple[str, float, float]]) -> None:
    """The nearest that other libraries come: RLS a reading; online DMD and a Kalman step a tick."""
    from filterpy.kalman import KalmanFilter
    from odmd import OnlineDMD
    from padasip.filters import FilterRLS

    own = {name: (FilterRLS(8, mu=0.999, w="zeros"), np.zeros(8)) for name in "xyz"}
    selectors = dict(zip("xyz", np.eye(3, 12)[:, None], strict=True))
    dmd, kalman, upper = OnlineDMD(10, 0.999), KalmanFilter(12, 1), np.triu_indices(4)
    before, now = np.ones(10), 0.0
    for name, moment, value in rows:
        if moment > now:
            extended = np.append(1.0, kalman.x[:3])
            lifted, now = np.outer(extended, extended)[upper], moment
            dmd.update(before, lifted)
            kalman.predict()
            before = lifted
        model, past = own[name]
        model.adapt(value, past)
        past[:] = *past[1:], value
        kalman.update(value, H=selectors[name])


def throughput() -> None:
    ticks = 12_000
    columns = lorenz(ticks)
    rows = list(zip(*(column.tolist() for column in columns), strict=True))

    def one_by_one() -> None:
        estimator = Estimator(step=STEP)
        for row in rows:
            estimator.update(*row)

    runs = {
        "update": one_by_one,
        "update_many": lambda: Estimator(step=STEP).update_many(*columns),
        "update_many, paper": lambda: Estimator(step=STEP, method="paper").update_many(*columns),
    } | ({"peers": lambda: assembled(rows)} if HAS_PEERS else {})
    with np.errstate(all="ignore"):
        times = dict(zip(runs, best(*runs.values()) / ticks * 1e6, strict=True))
    for name, spent in times.items():
        ratio = f", {times['peers'] / spent:.1f} times the peers" if HAS_PEERS else ""
        print(f"{name}: {spent:.1f} µs a tick{ratio}")


@entry
def _add_all(factor: Floats, rows: Floats) -> None:
    for row in range(len(rows)):
        rls.add_row(factor, rows[row], 1.0, 0.999)


@entry
def _passes(vector: Floats, covariance: Floats, target: Floats, count: int) -> None:
    for _ in range(count):
        subtract_and_add_rows(vector, vector, covariance, 0, 0, target)


@entry
def _multiply_adds(seed: float, count: int) -> float:
    """Eight independent chains, which is what keeps two FMA units full."""
    factor = spread(seed)
    a, b, c, d = spread(1.0), spread(2.0), spread(3.0), spread(4.0)
    e, f, g, h = spread(5.0), spread(6.0), spread(7.0), spread(8.0)
    for _ in range(count):
        a, b = multiply_add(a, factor, factor), multiply_add(b, factor, factor)
        c, d = multiply_add(c, factor, factor), multiply_add(d, factor, factor)
        e, f = multiply_add(e, factor, factor), multiply_add(f, factor, factor)
        g, h = multiply_add(g, factor, factor), multiply_add(h, factor, factor)
    return total(a) + total(b) + total(c) + total(d) + total(e) + total(f) + total(g) + total(h)


def kernels() -> None:
    peak = 64 * 1e7 / best(lambda: _multiply_adds(0.5, 10**7))[0]
    print(f"arithmetic limit: {peak / 1e9:.1f} GFLOP/s")
    for terms in (10, 66):
        _time_rls(terms, peak)
    size = padded(max(record.config.length for record in new_bank([0, 1, 2]).filters))
    arrays = np.full(size, 1e-3), np.eye(size), np.zeros(size)
    rate = 4 * size**2 * 10_000 / best(lambda: _passes(*arrays, 10_000))[0]
    print(f"the filter's pass over {size}² covariances: {rate / peak:.0%} of the limit")


def _time_rls(terms: int, peak: float) -> None:
    rows = np.random.default_rng(0).normal(size=(2000, 2 * terms))
    runs = [lambda: _add_all(np.zeros((terms, 2 * terms)), rows.copy())]
    if HAS_PEERS:
        from odmd import OnlineDMD

        dmd = OnlineDMD(terms, 0.999)
        runs.append(lambda: [dmd.update(row[:terms], row[terms:]) for row in rows])
    own, *peer = best(*runs) / len(rows)
    share = 5 * 1.5 * terms**2 / own / peak  # Five operations for each of the factor's entries.
    ratio = f", {peer[0] / own:.0f} times odmd" if peer else ""
    print(f"RLS, {terms} terms: {own * 1e6:.2f} µs, {share:.0%} of the limit{ratio}")


def _command(*arguments: object, **environment: str) -> Callable[[], object]:
    line = [sys.executable, "-m", "streamkoop", *map(str, arguments)]
    return lambda: subprocess.run(
        line, check=True, capture_output=True, env=os.environ | environment
    )


def _write(path: Path, columns: tuple[np.ndarray, Floats, Floats]) -> None:
    rows = zip(*(column.tolist() for column in columns), strict=True)
    path.write_text("time,sensor,value\n" + "".join(f"{t:.2f},{s},{v:.7g}\n" for s, t, v in rows))


def replay() -> None:
    columns = lorenz(805_000)
    with tempfile.TemporaryDirectory() as folder:
        _write(log := Path(folder, "log.csv"), columns)
        command = _command("replay", log, "-o", Path(folder, "states.csv"))
        whole, inner = best(command, lambda: Estimator(step=STEP).update_many(*columns), rounds=2)
    print(
        f"replay of {len(columns[0]):,} rows: {whole:.1f} s, {whole / inner:.2f} times update_many"
    )


def latency() -> None:
    """Two runs of one stream. A call that is slow in only one was held up by the machine."""
    columns = lorenz(810_000)
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    gc.freeze()  # or the collector's passes over the benchmark's own lists would be timed
    spent = np.zeros((2, len(rows)))
    for run in spent:
        estimator = Estimator(step=STEP)
        for index, row in enumerate(rows):
            began = time.thread_time()
            estimator.update(*row)
            run[index] = time.thread_time() - began
    spent = spent[:, 5000:] * 1e3
    median, rare, worst = np.percentile(spent, [50, 99.99, 100])
    print(
        f"update, ms of CPU: median {median:.3f}, 99.99% {rare:.2f}, slowest {worst:.2f}, "
        f"slowest in both runs {spent.min(axis=0).max():.2f}"
    )


def sensors() -> None:
    for count in (10, 30, 100):
        _time_ring(count)


def _time_ring(count: int, ticks: int = 6000) -> None:
    """Positions and speeds of a shaken ring of masses, shuffled and read every 1 to 10 steps."""
    rng, truth = np.random.default_rng(0), np.zeros((ticks, count))
    place, speed = np.zeros((2, count // 2))
    for tick in range(ticks):
        force = np.roll(place, 1) + np.roll(place, -1) - 2.5 * place
        speed += 0.1 * force - 0.01 * speed + 0.03 * rng.normal(size=len(speed))
        place += 0.1 * speed
        truth[tick] = *place, *speed
    truth = rng.permutation(truth / truth.std(axis=0), axis=1)
    periods, noisy = rng.choice([1, 2, 5, 10], count), truth + 0.01 * rng.normal(size=truth.shape)
    rows, columns = np.nonzero(np.arange(ticks)[:, None] % periods == 0)
    readings = np.char.zfill(columns.astype(str), 3), rows, noisy[rows, columns]
    results = []
    (spent,) = best(lambda: results.append(Estimator(step=1).update_many(*readings)), rounds=2)
    late, slow = np.arange(ticks // 2, ticks - 1), np.flatnonzero(periods > 1)
    held = noisy[late[:, None] // periods * periods, np.arange(count)]
    errors = [
        (guess - truth[late])[:, slow].std(axis=0) for guess in (results[0].values[late], held)
    ]
    ratio = np.exp(np.log(errors[0] / errors[1]).mean())
    print(f"{count} sensors: {ticks / spent:,.0f} ticks a second, {ratio:.2f} of holding's error")


def scale() -> None:
    for count in (100, 2000):
        _time_tones(count)


def _time_tones(count: int, ticks: int = 2000) -> None:
    """Mixtures of six tones, read every 1 to 10 steps. The peak is the whole process's."""
    rng, steps = np.random.default_rng(0), np.arange(ticks)[:, None]
    tones = np.sin(steps * rng.uniform(0.02, 0.2, 6) + rng.uniform(0, 6, 6))
    noisy = rng.normal(tones @ rng.normal(size=(6, count)), 0.01)
    rows, columns = np.nonzero(steps % (1 + np.arange(count) % 10) == 0)
    readings = np.arange(count).astype(str)[columns], rows, noisy[rows, columns]
    estimator, began = Estimator(step=1), time.perf_counter()
    for block in zip(*(np.array_split(column, 10) for column in readings), strict=True):
        estimator.update_many(*block)
    spent = time.perf_counter() - began
    with tempfile.TemporaryFile() as file:
        estimator.save(file)
        stored = file.tell()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"{count} sensors: {spent / len(rows) * 1e6:.1f} µs a reading, {peak:.2f} GB at the peak, "
        f"a checkpoint of {stored / 1e6:.1f} MB"
    )


def length() -> None:
    for ticks in (50_000, 500_000):
        blocks = zip(*(np.array_split(c, ticks // 1000) for c in lorenz(ticks)), strict=True)
        tracemalloc.start()
        estimator, began = Estimator(step=STEP), time.perf_counter()
        for block in blocks:
            estimator.update_many(*block)
        spent, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{ticks:,} ticks: {spent:.2f} s, {peak / 1e6:.2f} MB at the peak")


def start() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write(log := Path(folder, "log.csv"), lorenz(1000))
        small = _command("replay", log, NUMBA_CACHE_DIR=folder)
        print(f"first run: {best(small, rounds=1)[0]:.1f} s")
        print("small replay: {:.2f} s; --help: {:.2f} s".format(*best(small, _command("--help"))))


TRIALS = {
    trial.__name__: trial
    for trial in (scale, throughput, kernels, replay, latency, sensors, length, start)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", choices=[[], *TRIALS], help="by default, all")
    trials = parser.parse_args().trials or TRIALS
    Estimator(step=STEP).update_many(*lorenz(500))  # so that no trial pays for compiling
    for name in trials:
        TRIALS[name]()


if __name__ == "__main__":
    main()
