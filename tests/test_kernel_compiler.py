"""Kernels mean what their Python means, on our pipeline and on numba's own."""

import gc
import math
import os
import subprocess
import sys
from typing import Annotated, NamedTuple

import numpy as np
import pytest
from numba.core.errors import TypingError

from streamkoop._numba.decorators import chained, entry, inlined, kernel
from streamkoop._numba.records import Record, column
from streamkoop.arrays import Floats


class Tally(Record):
    count: int
    short: Annotated[Floats, 3]
    long: Annotated[Floats, 2, 5]


class Inner(NamedTuple):
    tallies: object
    values: Floats


class Outer(NamedTuple):
    inner: Inner
    gain: float
    bounds: tuple[int, int]


class Pair(NamedTuple):
    tally: Tally
    values: Floats


@inlined
def pair_at(inner, index):
    return Pair(inner.tallies[index], inner.values[index:])


@kernel
def note(pair, gain):
    pair.tally.count += len(pair.values)
    pair.tally.short[-1] = gain * pair.values[0]
    pair.tally.long[1, 1:][-2] = len(pair.tally.short) + len(pair.tally.long)


@kernel
def note_all(outer, gain):
    first, last = outer.bounds
    for index in range(first, last):
        note(pair_at(outer.inner, index), gain * outer.gain)


@kernel
def add_first(values, gain):
    values[0] += gain


run_chain = chained([note_all, None, add_first])


def run_all(states, gain):
    run_chain(states, gain)


def arithmetic(a, b, x, out):
    """Operations of the same types that must not be mistaken for each other."""
    out[0], out[1], out[2], out[3] = a - b, a - a, b - a, a // b
    out[4], out[5], out[6], out[7] = x**2, x**3, x**b, a % b
    out[8], out[9], out[10] = math.sin(x), math.cos(x), -x
    out[11], out[12], out[13] = min(a, b), max(a, b), len(out[a:b])
    if a > 0:
        sometimes = x
    total = previous = 0
    for index in range(a, b):
        total, previous = total + previous * index, total + 1
    for index in range(b, a, -2):
        total += index
    out[14], out[15] = total, sometimes if a > 0 else 0.0


@kernel
def positive(value):
    return value if value > 0 else None


@kernel
def count_steps(step):
    return len(range(0, 6, step))


def count_if_positive(value, step):
    return -1 if positive(value) is None else count_steps(step)


def test_nested_tuples_and_their_records_are_changed_in_place():
    inner = Inner(Tally.table(3), np.array([1.0, 2.0, 3.0]))
    entry(run_all)((Outer(inner, 10.0, (1, 3)), (), inner.values), 0.5)
    assert column(inner.tallies, "count").tolist() == [0, 2, 1]
    assert column(inner.tallies, "short")[:, 2].tolist() == [0.0, 10.0, 15.0]
    assert column(inner.tallies, "long")[:, 1, 3].tolist() == [0.0, 5.0, 5.0]
    assert inner.values.tolist() == [1.5, 2.0, 3.0]


def test_a_record_in_a_tuple_is_changed_in_place_and_released():
    alone, table, run = Tally.new(count=1), Tally.table(2), entry(note)
    for tally in (alone, table[1], alone):
        run(Pair(tally, np.ones(4)), 1.0)
    assert (alone.count, column(table, "count").tolist()) == (9, [0, 4])
    alone.data.clear()  # refused while a view of it is held
    del alone.data
    with pytest.raises(AttributeError, match="data"):
        run(Pair(alone, np.ones(4)), 1.0)


compiled_arithmetic = entry(arithmetic)


@pytest.mark.parametrize(("a", "b"), [(2, 7), (7, 2), (-7, 3), (5, -3), (3, 3)])
def test_arithmetic_and_loops_agree_with_python(a, b):
    compiled, plain = np.zeros(16), np.zeros(16)
    compiled_arithmetic(a, b, 1.5, compiled)
    arithmetic(a, b, 1.5, plain)
    np.testing.assert_allclose(compiled, plain, rtol=1e-14)


def test_none_is_no_error_and_an_error_reaches_python():
    count = entry(count_if_positive)
    assert (count(1, 2), count(-1, 0)) == (3, -1)
    with pytest.raises(ValueError, match="must not be zero"):
        count(1, 0)


def test_a_mistake_is_named_and_the_garbage_collector_is_on_again():
    with pytest.raises(TypingError, match="missing"):
        entry(lambda inner: inner.missing)(Inner(Tally.table(1), np.zeros(1)))
    assert gc.isenabled()


UNKNOWN_NUMBA = """
import sys, numba
numba.version_info = numba.version_info._replace(short=(99, 0))
"""


def on_unknown_numba(program, cache):
    checked = '\nassert "streamkoop._numba.pipeline" not in sys.modules'
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", UNKNOWN_NUMBA + program + checked]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_all_that_holds_on_an_unknown_numba(tmp_path):
    arguments = [__file__, "-k", "not unknown", "-p", "no:cacheprovider"]
    on_unknown_numba(f"import pytest\nassert pytest.main({arguments!r}) == 0", tmp_path)


MULTIPLIES = """
import numpy as np
from numba.core.event import install_recorder
from streamkoop._numba import decorators, vectors
decorators._SOURCE_DIGEST = {digest!r}
with install_recorder("numba:compile") as compilations:
    print(decorators.entry(vectors.dot)(np.arange(6.0), np.ones(6)), bool(compilations.buffer))
"""


def test_an_unknown_numba_keeps_its_cache_until_any_source_changes(tmp_path):
    runs = [on_unknown_numba(MULTIPLIES.format(digest=digest), tmp_path) for digest in "aab"]
    assert runs == ["15.0 True\n", "15.0 False\n", "15.0 True\n"]
