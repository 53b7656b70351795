"""Random small models, each written in several ways, against answers from NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scoring import free, log_likelihood, posterior_of
from survey_oracles import detections, forward, kalman

import jaxpop as jp
from jaxpop.modelfile.read import model_of_text

SIZES = np.arange(90)
TIMES = np.arange(1, 6)


def from_a_file(step, initial, observe, params):
    sections = {"step": step, "initial": initial, "observe": observe}
    sections["priors"] = dict.fromkeys(params, "Normal(0, 1)")
    lines = [
        f"[{heading}]\n" + "".join(f'{name} = "{text}"\n' for name, text in section.items())
        for heading, section in sections.items()
    ]
    return model_of_text("".join(lines), "a file")[0]


def outline(model, params, data):
    """All of a plan but its prices."""
    plan = jp.plan(model, free(params), data)
    titles = [each.title for each in (plan.facts.approximation, *plan.facts.exact) if each]
    return titles[0], plan.stages, [each.verdict for each in plan.fallbacks]


def assert_all_alike(spellings, params, data, title, expected, tolerance=1e-6):
    outlines = {name: outline(model, params, data) for name, model in spellings.items()}
    for name, model in spellings.items():
        assert outlines[name] == outlines["file"] and outlines[name][0] == title, name
        found = log_likelihood(posterior_of(model, params, data), params)
        assert found == pytest.approx(expected, abs=tolerance), name


# Survivors and recruits

#: The mean of the recruits, as a file writes it and as a function.
MEANS = [
    ("g", lambda xp, n, g, t: g + 0 * n),
    ("g * N / 4", lambda xp, n, g, t: g * n / 4),
    ("g * (1 + N) * exp(-N / 5)", lambda xp, n, g, t: g * (1 + n) * xp.exp(-n / 5)),
    ("g * (1 + sin(t))", lambda xp, n, g, t: g * (1 + xp.sin(t)) + 0 * n),
]


def open_population(rng, survives):
    """The spellings of one model, its parameters, and its matrix of transitions at any time."""
    text, mean = MEANS[rng.integers(len(MEANS))]
    size = rng.choice([np.inf, 4.0])
    params = {"s": rng.uniform(0.3, 0.7), "g": rng.uniform(0.5, 1.5), "p": rng.uniform(0.6, 0.9)}

    params["s"] *= survives

    def recruits(m):
        return dist.Poisson(m) if size == np.inf else dist.NegativeBinomial2(m, size)

    def by_jaxpop(key, x, p, t):
        (one, other), m = jax.random.split(key), mean(jnp, x["N"], p["g"], t)
        if size == np.inf:
            draw = jp.random.poisson(other, m)
        else:
            draw = jp.random.negative_binomial(other, m, size)
        return {"N": jp.random.binomial(one, x["N"], p["s"]) + draw if survives else draw}

    def by_jax(key, x, p, t):
        deaths = x["N"]
        if survives:
            deaths = jax.random.binomial(jax.random.fold_in(key, 1), x["N"], 1 - p["s"])
        m = mean(jnp, x["N"], p["g"], t)
        m = m if size == np.inf else m * jax.random.gamma(jax.random.fold_in(key, 2), size) / size
        return {"N": x["N"] - deaths + jax.random.poisson(jax.random.fold_in(key, 3), m)}

    def in_two_states(x, p, t):
        n = x["old"] + x["new"]
        return {"old": dist.Binomial(n, p["s"]), "new": recruits(mean(jnp, n, p["g"], t))}

    def as_one_law(x, p, t):
        return {"N": recruits(mean(jnp, x["N"], p["g"], t))}

    def seen(x, p):
        return {"y": dist.Binomial(sum(x[name] for name in x), p["p"])}

    law = f"Poisson({text})" if size == np.inf else f"NegativeBinomial({text}, {size})"
    step, start = {"N": "Binomial(N, s) + " * survives + law}, dist.Poisson(3.0)
    used = {name: value for name, value in params.items() if value}
    spellings = {
        "file": from_a_file(step, {"N": "Poisson(3)"}, {"y": "Binomial(N, p)"}, used),
        "jp.random": jp.Model(jp.Simulator(by_jaxpop), {"N": start}, seen),
        "jax.random": jp.Model(jp.Simulator(by_jax), {"N": start}, seen),
    }
    if survives:
        spellings["two states"] = jp.Model(jp.Map(in_two_states), {"old": start, "new": 0}, seen)
    else:
        spellings["Map"] = jp.Model(jp.Map(as_one_law), {"N": start}, seen)

    def transitions(t):
        m = mean(np, SIZES, params["g"], t)[:, None]
        new = stats.poisson.pmf(SIZES, m)
        new = new if size == np.inf else stats.nbinom.pmf(SIZES, size, size / (size + m))
        old = stats.binom.pmf(SIZES, SIZES[:, None], params["s"])
        return np.array([np.convolve(*pair)[: len(SIZES)] for pair in zip(old, new, strict=True)])

    return spellings, used, transitions


def with_gaps(rng, table):
    return np.where(rng.random(table.shape) < 0.2, np.nan, table)


def by_the_forward_algorithm(counts, transitions, p):
    chances = np.swapaxes(detections(counts, p, len(SIZES)), 0, 1)
    return forward(stats.poisson.pmf(SIZES, 3), map(transitions, TIMES - 1), chances)[0].sum()


@pytest.mark.sweep(2)
@pytest.mark.parametrize("seed", range(10))
def test_whole_numbers_are_summed_out_however_they_are_written(seed):
    rng = np.random.default_rng(seed)
    spellings, params, transitions = open_population(rng, survives=seed % 2 == 0)
    counts = with_gaps(
        rng, rng.poisson(2, (rng.integers(1, 5), 1, 1)) + rng.integers(2, size=(5, 2))
    )
    expected = by_the_forward_algorithm(counts, transitions, params["p"])
    data = jp.Counts({"y": counts}, TIMES)
    if model := spellings.pop("two states", None):
        # A Map keeps the two draws as two states. Its larger box has a higher price in the plan.
        found = log_likelihood(posterior_of(model, params, data, "forward"), params)
        assert found == pytest.approx(expected, abs=1e-3)
    # The first box may leave out as much as the tolerance of a fit.
    assert_all_alike(spellings, params, data, "the forward algorithm", expected, 1e-3)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_network_has_the_same_exact_answer_as_its_steps(seed):
    rng = np.random.default_rng(seed)
    params = {"s": rng.uniform(0.3, 0.8), "g": rng.uniform(0.5, 2), "p": rng.uniform(0.5, 0.9)}
    counts = with_gaps(rng, rng.poisson(2, (3, 5, 2)))
    data = jp.Counts({"y": counts}, TIMES)
    steps = from_a_file(
        {"N": "Binomial(N, s) + Poisson(g)"}, {"N": "Poisson(3)"}, {"y": "Binomial(N, p)"}, params
    )
    reactions = jp.Network("0 -> N @ g * -log(s) / (1 - s)\nN -> 0 @ -log(s) * N")
    network = steps.replace(process=jp.Gillespie(reactions))
    old = stats.binom.pmf(SIZES, SIZES[:, None], params["s"])
    moves = old @ stats.poisson.pmf(SIZES - SIZES[:, None], params["g"])
    expected = by_the_forward_algorithm(counts, lambda t: moves, params["p"])
    for model, name in (steps, None), (network, "master"):
        assert not jp.plan(model, free(params), data).facts.exact[0].simulates
        found = log_likelihood(posterior_of(model, params, data, name), params)
        assert found == pytest.approx(expected, abs=1e-6)


# Regions that share a year


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(4))
def test_shared_normal_draws_take_the_kalman_filter_however_they_are_written(seed):
    rng = np.random.default_rng(seed)
    n, in_logs = int(rng.integers(2, 4)), seed % 2 == 0
    params = {"u": rng.normal(0, 0.2), "b": rng.uniform(0.5, 1), "year": 0.3, "own": 0.2}
    outward, inward = (jnp.exp, jnp.log) if in_logs else (lambda x: x,) * 2
    family = dist.LogNormal if in_logs else dist.Normal

    def covariance(p):
        return p["year"] ** 2 + p["own"] ** 2 * np.eye(n)

    def by_two_draws(key, x, p, t):
        one, other = jax.random.split(key)
        noise = p["year"] * jax.random.normal(one) + p["own"] * jax.random.normal(other, (n,))
        if in_logs:
            return {"N": x["N"] ** p["b"] * jnp.exp(p["u"] + noise)}
        return {"N": p["u"] + p["b"] * x["N"] + noise}

    def by_a_factor(key, x, p, t):
        mean = p["u"] + p["b"] * inward(x["N"])
        return {"N": outward(jax.random.multivariate_normal(key, mean, covariance(p)))}

    def as_one_law(x, p, t):
        return {"x": dist.MultivariateNormal(p["u"] + p["b"] * x["x"], covariance(p))}

    def seen(x, p):
        return {"y": family(inward(x["N"]) if "N" in x else x["x"], 0.1)}

    zeros, start = [0] * n, np.full(n, 1.0 if in_logs else 0.0)
    step = f"u + b * N + shared + Normal({zeros}, own)"
    step = f"N^b * exp(u + shared + Normal({zeros}, own))" if in_logs else step
    counted = "LogNormal(log(N), 0.1)" if in_logs else "Normal(N, 0.1)"
    spellings = {
        "file": from_a_file(
            {"shared": "Normal(0, year)", "N": step}, {"N": start.tolist()}, {"y": counted}, params
        ),
        "two draws": jp.Model(jp.Simulator(by_two_draws), {"N": start}, seen),
        "a factor": jp.Model(jp.Simulator(by_a_factor), {"N": start}, seen),
        "Map": jp.Model(jp.Map(as_one_law), {"x": np.zeros(n)}, seen),
    }
    y = with_gaps(rng, rng.normal(0, 0.4, (5, n)))
    shifts, noise = np.full((5, n), params["u"]), covariance(params)
    expected = kalman(y, shifts[0], noise, shifts, params["b"] * np.eye(n), noise, np.eye(n) / 100)[
        0
    ]
    expected -= np.nansum(y) * in_logs
    data = jp.Counts({"y": (np.exp(y) if in_logs else y)[None]}, TIMES)
    assert_all_alike(spellings, params, data, "the Kalman filter", expected)


# States that the counts fix


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(3))
def test_an_epidemic_that_is_seen_whole_is_a_product_however_it_is_written(seed):
    rng = np.random.default_rng(seed)
    params, s, i = {"b": rng.uniform(0.5, 1), "g": rng.uniform(0.2, 0.5)}, [10**6], [200]
    expected = 0.0
    for _ in TIMES:
        laws = (
            stats.binom(s[-1], -np.expm1(-params["b"] * i[-1] / 1e6)),
            stats.binom(i[-1], params["g"]),
        )
        cases, cures = (law.rvs(random_state=rng) for law in laws)
        expected += laws[0].logpmf(cases) + laws[1].logpmf(cures)
        s, i = [*s, s[-1] - cases], [*i, i[-1] + cases - cures]

    def by_those_who_leave(key, x, p, t):
        one, other = jax.random.split(key)
        cases = jp.random.euler_multinomial(one, x["S"], (p["b"] * x["I"] / 1e6)[None], 1.0)[0]
        return {
            "S": x["S"] - cases,
            "I": x["I"] + cases - jp.random.binomial(other, x["I"], p["g"]),
        }

    def by_those_who_stay(key, x, p, t):
        chances = jnp.stack([jnp.exp(-p["b"] * x["I"] / 1e6), 1 - p["g"]])
        well, ill = jax.random.binomial(key, jnp.stack([x["S"], x["I"]]), chances)
        return {"S": well, "I": ill + x["S"] - well}

    start, step = {"S": s[0], "I": i[0]}, {"cases": "euler_multinomial(S, [b * I / 1e6], 1)"}
    step |= {"S": "S - cases[0]", "I": "I + cases[0] - Binomial(I, g)"}
    spellings = {"file": from_a_file(step, start, {"S": "S", "I": "I"}, params)} | {
        each.__name__: jp.Model(jp.Simulator(each), start, lambda x, p: {k: x[k] for k in x})
        for each in (by_those_who_leave, by_those_who_stay)
    }
    data = jp.Counts({"S": s[1:], "I": i[1:]}, TIMES)
    assert_all_alike(spellings, params, data, "the product of the draws' densities", expected)


def test_a_regression_on_the_last_state_is_a_product_however_it_is_written():
    rng, params = np.random.default_rng(0), {"r": 0.4, "sd": 0.2}
    counts = np.exp(rng.normal(0, 0.3, (2, 6)))
    before, after = counts[:, :-1], counts[:, 1:]
    medians = before * np.exp(params["r"] * (1 - before))
    expected = stats.lognorm.logpdf(after, params["sd"], scale=medians).sum()

    def drawn(key, x, p, t):
        return {"N": x["N"] * jnp.exp(p["r"] * (1 - x["N"]) + p["sd"] * jax.random.normal(key))}

    def mapped(x, p, t):
        return {"N": dist.LogNormal(jnp.log(x["N"]) + p["r"] * (1 - x["N"]), p["sd"])}

    step, rest = (
        {"N": "N * exp(r * (1 - N) + Normal(0, sd))"},
        ({"N": jp.FirstCount()}, lambda x, p: {"y": x["N"]}),
    )
    spellings = {
        "file": from_a_file(step, {"N": "first(y)"}, {"y": "N"}, params),
        "Simulator": jp.Model(jp.Simulator(drawn), *rest),
        "Map": jp.Model(jp.Map(mapped), *rest),
    }
    data = jp.Counts({"y": counts}, np.arange(6))
    assert_all_alike(spellings, params, data, "the product of the draws' densities", expected)


# Numbers too large to sum over


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(3))
def test_large_numbers_get_the_same_gaussian_filter_however_they_are_written(seed):
    rng = np.random.default_rng(seed)
    params = {"s": rng.uniform(0.3, 0.7), "f": rng.uniform(0.3, 0.7)}
    counts, growth = rng.normal(5000, 100, 5), params["s"] + params["f"]
    mean, variance, expected = 5000.0, 0.0, 0.0
    for count in counts:
        variance = growth**2 * variance + (params["f"] + params["s"] * (1 - params["s"])) * mean
        mean *= growth
        expected += stats.norm.logpdf(count, mean, np.sqrt(variance + 500**2))
        gain = variance / (variance + 500**2)
        mean, variance = mean + gain * (count - mean), (1 - gain) * variance

    def by_jax(key, x, p, t):
        one, other = jax.random.split(key)
        young = jax.random.poisson(one, p["f"] * x["N"])
        return {"N": young + dist.Binomial(x["N"].astype(int), p["s"]).sample(other)}

    def by_a_map(x, p, t):
        n = x["old"] + x["new"]
        return {"old": dist.Binomial(n, p["s"]), "new": dist.Poisson(p["f"] * n)}

    def seen(x, p):
        return {"y": dist.Normal(sum(x[name] for name in x), 500.0)}

    step = {"N": "N - Binomial(N, 1 - s) + Poisson(f * N)"}
    spellings = {
        "file": from_a_file(step, {"N": 5000}, {"y": "Normal(N, 500)"}, params),
        "Simulator": jp.Model(jp.Simulator(by_jax), {"N": 5000}, seen),
        "Map": jp.Model(jp.Map(by_a_map), {"old": 5000, "new": 0}, seen),
    }
    data = jp.Counts({"y": counts}, TIMES)
    assert_all_alike(spellings, params, data, "a Gaussian filter on moments", expected)
