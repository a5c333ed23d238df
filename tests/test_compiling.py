"""Compiling is announced, and can be done ahead of time."""

import subprocess
import sys

COMPILES_TWICE = """
from streamkoop._numba import decorators, notice
notice._PATIENCE = 0.0
assert decorators.entry(lambda: 1)() + decorators.entry(lambda: 2)() == 3
"""
LOADS_ONLY = """
from numba.core.compiler import CompilerBase
from streamkoop import Estimator
CompilerBase.compile_extra = None
for method in ("fused", "paper"):
    estimator = Estimator(method=method, detect_changes=True)
    for k in range(300):
        estimator.update("ab"[k % 2], k, k % 7)
    estimator.forecast(3), estimator.status(), estimator.influences(), estimator.flush()
"""


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_a_program_without_logging_is_told_once():
    done = run(COMPILES_TWICE)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("compiling the estimator") == 1


def test_after_the_command_a_program_compiles_nothing(cli):
    assert cli("compile").err.count("is ready") == 2
    done = run(LOADS_ONLY)
    assert done.returncode == 0, done.stderr


def test_an_unknown_method_is_refused(cli):
    assert "method must be fused or paper" in cli("compile", "--method", "other").err
