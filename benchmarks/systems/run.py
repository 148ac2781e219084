"""System reliability: LP bounds against a plain linprog, the memory of MSR, and a long series.

    python benchmarks/systems/run.py

Exits with 1 if a target is missed. ``docs/benchmarks.md`` gives the method and the figures.
"""

import itertools
import math
import resource
import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import integrate, optimize, special, stats

import bayesrel as br
from bayesrel.systems import System

SUBSTATION = Path(__file__).parents[2] / "tests" / "systems" / "substation.py"


def lp_time_ratio() -> float:
    system, given = runpy.run_path(str(SUBSTATION))["substation"]()
    known = br.systems.joint_probabilities(**given, order=3)
    started = time.perf_counter()
    ours = br.systems.lp_bounds(system, known)
    between = time.perf_counter()
    states = np.array(list(itertools.product([1, 0], repeat=12)))[:, ::-1]
    matrix = [np.ones(len(states)), *(states[:, np.array(key) - 1].prod(axis=1) for key in known)]
    plain = [
        sign
        * optimize.linprog(sign * system.event_vector(), A_eq=matrix, b_eq=[1, *known.values()]).fun
        for sign in (1, -1)
    ]
    times = between - started, time.perf_counter() - between
    print(f"Substation: {ours.lower:.4f} to {ours.upper:.4f} in {times[0]:.2f} s")
    print(f"Plain linprog: {plain[0]:.4f} to {plain[1]:.4f} in {times[1]:.2f} s")
    return times[0] / times[1]


def twenty_components() -> None:
    rng = np.random.default_rng(1)
    system = System.from_cut_sets([[k % 20, *rng.choice(20, 2)] for k in range(40)])
    assert len(system.components) == 20
    result = br.systems.msr(system, beta=dict(enumerate(rng.uniform(1, 3, 20))), correlation=0.4)
    assert math.isclose(result.event_vector @ result.probability_vector, result.pf)
    assert len(result.importance) == 20


def msr_megabytes() -> float:
    subprocess.run([sys.executable, __file__, "--twenty"], check=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024


def series_errors() -> dict[str, float]:
    beta, loadings = np.linspace(3.5, 4.5, 200), np.linspace(0.4, 0.9, 200)
    correlation = np.where(np.eye(200), 1, np.outer(loadings, loadings))

    def given(s: float) -> float:
        scores = (beta + loadings * s) / np.sqrt(1 - loadings**2)
        return stats.norm.pdf(s) * -math.expm1(special.log_ndtr(scores).sum())

    exact, errors = integrate.quad(given, -10, 10, epsabs=0, limit=200)[0], {}
    for solve in (br.systems.msr, br.systems.failure_probability):
        started = time.perf_counter()
        found = solve(
            System.series(range(200)), beta=dict(enumerate(beta)), correlation=correlation
        )
        print(f"200 in series by {solve.__name__}: {time.perf_counter() - started:.2f} s")
        errors[solve.__name__] = abs(found.pf / exact - 1)
    return errors


def main() -> int:
    figures = [
        ("MSR of 20 components with both vectors: peak MB", msr_megabytes(), 1000),
        ("tri-component bounds: time over plain linprog's", lp_time_ratio(), 1),
        *((f"200 in series: error of {k}", error, 0.02) for k, error in series_errors().items()),
    ]
    for name, value, most in figures:
        print(f"{name}: {value:.3g} ({'met' if value <= most else 'MISSED'}: at most {most})")
    return int(any(value > most for _, value, most in figures))


if __name__ == "__main__":
    sys.exit(twenty_components() if "--twenty" in sys.argv else main())
