"""The particle filter of a model with binomial steps, against the same in NumPy and in C."""

import ctypes
import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

import jaxpop as jp
from benchmarks.filters import same_answer, seeded
from benchmarks.harness import Row, cores_used, data_file, race
from benchmarks.plain_c import GENERATOR, compile_c
from benchmarks.workloads import (
    INFLUENZA,
    PARTICLES,
    RECOVERY,
    STEPS_A_DAY,
    influenza_model,
)

_SOURCE = """
#include <stdlib.h>
static double binomial(double n, double p) {  /* for p up to a half */
    double q = 1 - p, mean = n * p;
    if (mean < 30) {  /* inversion, as in NumPy and R */
        double u = uniform(), mass = exp(n * log1p(-p)), odds = p / q, k = 0;
        while (u > mass && k < n) { u -= mass; mass *= odds * (n - k) / (k + 1); k++; }
        return k;
    }
    double sd = sqrt(mean * q), b = 1.15 + 2.53 * sd, a = -0.0873 + 0.0248 * b + 0.01 * p;
    for (;;) {  /* Hormann's BTRS, with its quick acceptance */
        double u = uniform() - 0.5, v = uniform(), edge = 0.5 - fabs(u);
        double k = floor((2 * a / edge + b) * u + mean + 0.5), mode = floor(mean + p);
        if (edge >= 0.07 && v <= 0.92 - 4.2 / b) return k;
        if (k < 0 || k > n) continue;
        double peak = lgamma(mode + 1) + lgamma(n - mode + 1);
        double ratio = peak - lgamma(k + 1) - lgamma(n - k + 1) + (k - mode) * log(p / q);
        if (log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= ratio) return k;
    }
}
typedef struct { double S, I, R1; } State;
double filter(double size, int n_days, const double *counts) {
    State *x = malloc(2 * PARTICLES * sizeof(State)), *moved = x + PARTICLES;
    double *weights = malloc(PARTICLES * sizeof(double)), total = 0;
    double to_bed = -expm1(-MU_I / STEPS_A_DAY), to_health = -expm1(-RECOVERY / STEPS_A_DAY);
    for (int i = 0; i < PARTICLES; i++) x[i] = (State){762 * size, size, 0};
    for (int day = 0; day < n_days; day++) {
        double top = -INFINITY, sum = 0;
        for (int i = 0; i < PARTICLES; i++) {
            State s = x[i];
            for (int step = 0; step < STEPS_A_DAY; step++) {
                double infected = binomial(s.S, -expm1(-BETA * s.I / (763 * size * STEPS_A_DAY)));
                double bedded = binomial(s.I, to_bed), well = binomial(s.R1, to_health);
                s = (State){s.S - infected, s.I + infected - bedded, s.R1 + bedded - well};
            }
            double mean = RHO * s.R1 / size + 1e-6;
            moved[i] = s;
            top = fmax(top, weights[i] = counts[day] * log(mean) - mean);
        }
        for (int i = 0; i < PARTICLES; i++) weights[i] = sum += exp(weights[i] - top);
        total += top + log(sum / PARTICLES) - lgamma(counts[day] + 1);
        double offset = uniform();
        for (int i = 0, parent = 0; i < PARTICLES; i++) {
            double point = (i + offset) * sum / PARTICLES;
            while (parent < PARTICLES - 1 && weights[parent] < point) parent++;
            x[i] = moved[parent];
        }
    }
    free(x); free(weights);
    return total;
}
"""


def _in_c() -> ctypes._CFuncPtr:
    constants = {name.upper(): value for name, value in INFLUENZA.items()}
    constants |= {"PARTICLES": PARTICLES, "RECOVERY": RECOVERY, "STEPS_A_DAY": STEPS_A_DAY}
    defined = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    function = compile_c(GENERATOR + defined + _SOURCE).filter
    function.restype = ctypes.c_double
    function.argtypes = [ctypes.c_double, ctypes.c_int, np.ctypeslib.ndpointer(float)]
    return function


def _in_numpy(rng: np.random.Generator, size: int, counts: np.ndarray) -> float:
    """Every step is one operation on all the particles."""
    beta, mu_i, rho = INFLUENZA.values()
    to_bed, to_health = (-math.expm1(-rate / STEPS_A_DAY) for rate in (mu_i, RECOVERY))
    s, i, r1 = (np.full(PARTICLES, start) for start in (762 * size, size, 0))
    total = 0.0
    for count in counts:
        for _ in range(STEPS_A_DAY):
            infected = rng.binomial(s, -np.expm1(-beta / (763 * size * STEPS_A_DAY) * i))
            bedded, well = rng.binomial(i, to_bed), rng.binomial(r1, to_health)
            s, i, r1 = s - infected, i + infected - bedded, r1 + bedded - well
        mean = rho / size * r1 + 1e-6
        scores = count * np.log(mean) - mean
        weights = np.cumsum(np.exp(scores - scores.max()))
        total += scores.max() + np.log(weights[-1] / PARTICLES) - gammaln(count + 1)
        points = (np.arange(PARTICLES) + rng.random()) * (weights[-1] / PARTICLES)
        parents = np.minimum(np.searchsorted(weights, points), PARTICLES - 1)
        s, i, r1 = s[parents], i[parents], r1[parents]
    return total


def _row(size: int, data: jp.Counts) -> Row:
    model, counts = influenza_model(size), data.values["count"][0]
    laps = race({
        "jaxpop": seeded(
            lambda key: jp.particle_filter(key, model, INFLUENZA, data, PARTICLES).log_likelihood
        ),
        "NumPy": functools.partial(_in_numpy, np.random.default_rng(0), size, counts),
        "C": functools.partial(_in_c(), size, len(counts), counts),
    })  # fmt: skip
    ours, *peers = laps.values()
    return {
        "Boys": 763 * size,
        "First call, s": ours.first,
        "Warm, s": ours.warm,
        "× NumPy": ours.gain_over(laps["NumPy"]),
        "× C": ours.gain_over(laps["C"]),
        "Cores": cores_used(laps),
        "Log-likelihood": f"{np.mean(ours.results):.1f}",
        "Same answer": all(same_answer(ours, peer) for peer in peers),
    }


def influenza() -> Iterator[Row]:
    data = jp.read_counts(data_file("as_saved/bsflu_data.txt"), "day", "B")
    return (_row(size, data) for size in (1, 40))
