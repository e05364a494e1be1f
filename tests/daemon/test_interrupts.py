"""Real signals, each in a process of its own."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# The first solve goes on until the signal comes.
IN_A_SOLVE = """
import os, signal, subprocess, sys
import osqp
from dlmp.market.problem import Problem

real = osqp.OSQP.solve
def solve(self, **options):
    osqp.OSQP.solve = real
    self.update_settings(max_iter=2**31 - 1, check_termination=0)
    subprocess.Popen(["sh", "-c", f"sleep 0.3; kill -INT {os.getpid()}"])
    result = real(self, **options)
    self.update_settings(check_termination=25)
    return result

osqp.OSQP.solve = solve
signal.signal(signal.SIGINT, lambda *_: sys.exit(7))
problem = Problem()
p = problem.variables("p", (3,), 0, 1)
problem.cost_squares(1, p)
problem.equate("balance", p.sum(), 1.5)
problem.solve()
"""
SWALLOWED = """
import os, signal, sys, time
from dlmp.daemon.interrupts import sigint_as_sigterm

signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
with sigint_as_sigterm():
    signal.signal(signal.SIGINT, lambda *_: None)
    os.kill(os.getpid(), signal.SIGINT)
    for _ in range(200):
        time.sleep(0.1)
"""


@pytest.mark.parametrize("script", [IN_A_SOLVE, SWALLOWED], ids=["status", "no status"])
def test_sigint_reaches_the_program(script):
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 7
