"""One set of rules for switches, interventions and `reset`, under every process.

Each seed writes a small network twice: as text for jaxpop, and as Python functions with known
switch times for a master equation that shares no code with it.
"""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import jaxpop as jp

END = 3.0
LIMITS = {"A": 22, "B": 22, "H": 24}
KNOTS, WARMTH = np.arange(0, 3.5, 0.5), np.array([0.0, 2, 0, 1.5, 1.6, 0, 2])
COVARIATES = {
    "rain": jp.Covariate(KNOTS, WARMTH),
    "heat": jp.Covariate(KNOTS, WARMTH, "linear"),
}
CYCLES = np.arange(8)


def heat_crossings(level):
    share = (level - WARMTH[:-1]) / np.diff(WARMTH)
    return (KNOTS[:-1] + 0.5 * share)[(share > 0) & (share < 1)]


#: For each: its text, its value at a time, and the times at which it jumps. `a` is 0.2 to 0.6.
GATES = [
    ("(a <= t < 3 * a)", lambda t, a: a <= t < 3 * a, lambda a: [a, 3 * a]),
    (
        "(a <= t - floor(t) < a + 0.2)",
        lambda t, a: a <= t % 1 < a + 0.2,
        lambda a: [*(CYCLES + a), *(CYCLES + a + 0.2)],
    ),
    (
        "(cos(7 * t) > a)",
        lambda t, a: np.cos(7 * t) > a,
        lambda a: [(2 * np.pi * k + s * np.arccos(a)) / 7 for k in CYCLES for s in (-1, 1)],
    ),
    (
        "(heat > 2 * a)",
        lambda t, a: np.interp(t, KNOTS, WARMTH) > 2 * a,
        lambda a: heat_crossings(2 * a),
    ),
    ("(rain > 1)", lambda t, a: WARMTH[int(2 * t)] > 1, lambda a: KNOTS),
    ("(abs(t - 1.5) < a)", lambda t, a: abs(t - 1.5) < a, lambda a: [1.5 - a, 1.5 + a]),
    (
        "(ceil(t / a) == 2 * floor(ceil(t / a) / 2))",
        lambda t, a: np.ceil(t / a) % 2 == 0,
        lambda a: a * np.arange(16),
    ),
]  # fmt: skip
#: Each is linear, so that the equations for the means are exact. `size` scales the population.
REACTIONS = [
    ("A -> B + H @ 0.8 * A", lambda x: 0.8 * x["A"], {"A": -1, "B": 1, "H": 1}),
    ("0 -> A @ 1.5 * size", lambda x: 1.5, {"A": 1}),
    ("B -> A @ 0.6 * B", lambda x: 0.6 * x["B"], {"A": 1, "B": -1}),
    ("B -> 0 @ 0.9 * B", lambda x: 0.9 * x["B"], {"B": -1}),
]
ACTIONS = [
    ("A = B, B = A", lambda x: {"A": x["B"], "B": x["A"]}),
    ("A = 3 * size", lambda x: {"A": 3}),
    ("B = B + size", lambda x: {"B": x["B"] + 1}),
]
#: The second sets off the first, which stands on an earlier line.
THRESHOLDS = [
    ("B > 4.5 then B = 1", lambda x: x["B"] > 4.5, lambda x: {"B": 1}),
    ("A < 1.5 then A = 4, B = B + 2", lambda x: x["A"] < 1.5, lambda x: {"A": 4, "B": x["B"] + 2}),
]


@dataclasses.dataclass
class Case:
    text: str
    gates: list  # of each reaction, or None
    lines: list  # (gate or None, condition on the state or None, action)
    reset: object
    times: np.ndarray

    def model(self, process):
        start = {"A": lambda x, p: 5 * p["size"], "B": lambda x, p: 2 * p["size"], "H": 0}
        network = jp.Network(self.text)
        return jp.Model(process(network), start, reset=self.reset, covariates=COVARIATES)


def random_case(seed, thresholds):
    rng = np.random.default_rng(seed)
    chosen = [GATES[(2 * seed + k) % len(GATES)] for k in range(4)]
    gates = [None] * len(REACTIONS)
    for reaction, gate in zip(rng.permutation(len(REACTIONS)), chosen[:2], strict=False):
        gates[reaction] = gate
    text = [r[0] + (f" * {g[0]}" if g else "") for r, g in zip(REACTIONS, gates, strict=True)]
    lines = []
    for words, condition, action in THRESHOLDS if thresholds else ():
        text.append(f"when {words}")
        lines.append((None, condition, action))
    for gate in chosen[2:]:
        words, action = ACTIONS[rng.integers(len(ACTIONS))]
        text.append(f"when {gate[0]} and t > 0.01 then {words}")
        lines.append((gate, None, action))
    reset = [["H"], {"H": 0.4}][seed % 2]
    return Case("\n".join(text), gates, lines, reset, np.array([0.7, 1.5, 1.95, END]) - 0.013)


def exact_moments(case, a):
    """The mean and variance of each species at each time, by the forward equation."""
    shape = [limit + 1 for limit in LIMITS.values()]
    grid = dict(zip(LIMITS, np.indices(shape).reshape(3, -1), strict=True))
    size = len(grid["A"])

    def matrix(x, weights=1.0):
        rows = np.ravel_multi_index([np.broadcast_to(x[k], size) for k in LIMITS], shape, "clip")
        return scipy.sparse.csr_array(
            (np.ones(size) * weights, (rows, np.arange(size))), (size,) * 2
        )

    def holding(x, t):
        return [
            np.broadcast_to(test(x) if test else t > 0.01 and gate[1](t, a), size)
            for gate, test, _ in case.lines
        ]

    def settled(x, t, held):
        due = [np.zeros(size, bool)] * len(held)
        for k in list(range(len(held))) * 6:
            now = holding(x, t)
            due, held = [d | (n & ~h) for d, n, h in zip(due, now, held, strict=True)], now
            x = x | {name: np.where(due[k], v, x[name]) for name, v in case.lines[k][2](x).items()}
            due[k] = np.zeros(size, bool)
        return x

    opens = case.times - 0.4 if isinstance(case.reset, dict) else case.times[:-1]
    gates = [gate for gate in (*case.gates, *(line[0] for line in case.lines)) if gate]
    stops = np.unique([0, 0.01, *case.times, *opens, *(t for g in gates for t in g[2](a))])
    stops = stops[(stops >= 0) & (stops <= case.times[-1])]
    mass, found = 1.0 * ((grid["A"] == 5) & (grid["B"] == 2) & (grid["H"] == 0)), []
    for start, end in zip(stops, stops[1:], strict=False):
        t, flow = (start + end) / 2, 0
        for (_, rate, change), gate in zip(REACTIONS, case.gates, strict=True):
            moved = {k: np.maximum(v + change.get(k, 0), 0) for k, v in grid.items()}
            rates = rate(grid) * (gate[1](t, a) if gate else 1)
            flow += matrix(settled(moved, t, holding(grid, t)), rates) - matrix(grid, rates)
        mass = expm_multiply(flow * (end - start), mass)
        mass = matrix(settled(grid, end + 1e-9, holding(grid, t))) @ mass
        if end in case.times:
            found.append([[mass @ v, mass @ v**2 - (mass @ v) ** 2] for v in grid.values()])
        if end in opens:
            mass = matrix(grid | {"H": 0}) @ mass
    return np.transpose(found)  # (mean or variance, species, times)


def assert_mean(model, a, size, times, mean, variance, n, step_error=0.0):
    paths = jp.simulate(jax.random.key(1), model, {"a": a, "size": size}, times, n)
    found = np.array([np.mean(np.asarray(paths.states[k], float), axis=0) for k in LIMITS]) / size
    allowed = 4.5 * np.sqrt(np.abs(variance) / (n * size)) + step_error * (mean + 1) + 2e-4
    assert (np.abs(found - mean) <= allowed).all(), (model.process, a, found - mean, allowed)


def studies(*seeds):
    """Seeds 1 and 6 have every gate and both resets between them. These mix them in other ways."""
    return [pytest.param(seed, marks=pytest.mark.study) for seed in seeds]


@pytest.mark.parametrize("seed", [1, *studies(0, 2, 3)])
@pytest.mark.study
def test_every_process_has_the_master_equations_mean(seed):
    case = random_case(seed, thresholds=False)
    exact, leaping, diffusion, ode, closure = map(
        case.model,
        [
            jp.Gillespie,
            lambda network: jp.TauLeap(network, dt=0.005),
            lambda network: jp.Langevin(network, dt=0.005),
            jp.ODE,
            jp.MomentClosure,
        ],
    )
    for a in np.random.default_rng(seed).uniform(0.2, 0.6, 3):
        mean, variance = exact_moments(case, a)
        assert_mean(exact, a, 1, case.times, mean, variance, 20_000)
        # A first-order step errs by about dt times the fastest rate.
        assert_mean(leaping, a, 1, case.times, mean, variance, 4000, step_error=0.005)
        # These two are cut off at zero, so they get a population that stays far from it.
        assert_mean(diffusion, a, 1000, case.times, mean, variance, 200, step_error=0.005)
        assert_mean(closure, a, 1000, case.times, mean, variance, 200)
        assert_mean(ode, a, 1, case.times, mean, 0 * variance, 1)
        solved = jp.moments(closure, {"a": a, "size": 1}, case.times)
        for row, name in enumerate(LIMITS):
            np.testing.assert_allclose(solved.mean[name], mean[row], atol=1e-3)
            np.testing.assert_allclose(solved.variance[name], variance[row], atol=2e-3)


@pytest.mark.parametrize("seed", [6, *studies(4, 7)])
@pytest.mark.study
def test_jump_processes_agree_where_thresholds_set_each_other_off(seed):
    case = random_case(seed, thresholds=True)
    exact, leaping = case.model(jp.Gillespie), case.model(lambda net: jp.TauLeap(net, dt=0.002))
    a = np.random.default_rng(seed).uniform(0.2, 0.6)
    mean, variance = exact_moments(case, a)
    assert_mean(exact, a, 1, case.times, mean, variance, 20_000)
    assert_mean(leaping, a, 1, case.times, mean, variance, 4000, step_error=0.005)
    own = jp.master_equation(exact, {"a": a, "size": 1}, case.times, LIMITS)
    for row, (name, limit) in enumerate(LIMITS.items()):
        np.testing.assert_allclose(own.marginal(name) @ np.arange(limit + 1), mean[row], atol=1e-3)
