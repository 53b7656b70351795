"""`jp.maximize`, against maxima and curvatures that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import LEVEL, UNITS, Y
from oracles import hassell_quadrature
from scipy import optimize, stats

import jaxpop as jp
from jaxpop.cli.blowfly import REPORT_BOX

GOMPERTZ_BOX = {"r": (0.01, 1), "sigma": (0.01, 1), "tau": (0.01, 1), "K": 1}


@pytest.mark.slow
def test_effects_match_least_squares(key, tmp_path):
    data = jp.Counts({"y": Y[:, None]}, [1], units=UNITS)
    best = jp.maximize(key, LEVEL, {"level": jp.Effects("Water + Dose")}, data)
    matrix = np.column_stack(
        [np.ones(8), UNITS["Water"] == "low", UNITS["Dose"] - UNITS["Dose"].mean()]
    )
    estimates, covariance = np.linalg.lstsq(matrix, Y)[0], 4 * np.linalg.inv(matrix.T @ matrix)
    table, errors = best.estimates(), np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(table["estimate"], estimates, atol=0.01 * errors.min())
    np.testing.assert_allclose(table["se"], errors, rtol=0.01)
    np.testing.assert_allclose(table["high"] - table["low"], 2 * 1.96 * errors, rtol=0.01)
    np.testing.assert_allclose(best.params["level"][0], matrix @ estimates, atol=0.02)
    by_unit = np.sqrt(np.diag(matrix @ covariance @ matrix.T))
    np.testing.assert_allclose(best.params_se["level"][0], by_unit, rtol=0.01)
    exact = stats.norm.logpdf(Y, matrix @ estimates, 2).sum()
    assert jp.aic_table({"best": best})["aic"].iloc[0] == pytest.approx(6 - 2 * exact, abs=1e-3)

    best.save(tmp_path / "best.nc")
    assert repr(jp.load(tmp_path / "best.nc")) == repr(best)
    with pytest.raises(jp.JaxpopError, match="random effects.*jp.fit"):
        jp.maximize(key, LEVEL, {"level": jp.Effects(random=["unit"])}, data)


@pytest.mark.slow
def test_a_ridge_and_a_boundary_are_told_apart(key):
    model = LEVEL.replace(
        observe=lambda x, p: {
            "y": dist.Normal(x["x"] + p["extra"], jnp.sqrt(100 + p["variance"])),
            "heads": dist.Binomial(10, p["share"]),
        }
    )
    data = jp.Counts({"y": Y, "heads": [3] * 8}, np.arange(8))
    box = {"level": (1, 20), "extra": (1, 20), "variance": (1, 9), "share": dist.Uniform()}
    with pytest.warns(jp.JaxpopWarning) as caught:
        best = jp.maximize(key, model, box, data)
    assert [str(each.message).partition(":")[0] for each in caught] == [
        "'variance' is on a boundary",
        "'level', 'extra' are not identified",
    ]
    assert best.converged and np.isnan(best.params_se["level"])
    assert best.params["level"] + best.params["extra"] == pytest.approx(Y.mean(), abs=0.05)
    assert best.params_se["share"] == pytest.approx(np.sqrt(0.3 * 0.7 / 80), rel=0.01)


@pytest.mark.slow
def test_gompertz_errors_and_profile_match_kalmans(key, gompertz):
    data, exact = gompertz
    best = jp.maximize(key, jp.catalog.gompertz(), GOMPERTZ_BOX, data)
    assert best.log_likelihood == pytest.approx(37.87797, abs=1e-4)
    top, nudges = np.array([0.032178, 0.069435, 0.116847]), 1e-4 * np.eye(3)
    curvature = [
        [
            (exact(*top + a - b) + exact(*top - a + b) - exact(*top + a + b) - exact(*top - a - b))
            for a in nudges
        ]
        for b in nudges
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-8)))
    np.testing.assert_allclose(list(best.params_se.values()), [*errors, 0], rtol=0.01)

    found = jp.profile(
        key, jp.catalog.gompertz(), GOMPERTZ_BOX, data, "tau", np.linspace(0.08, 0.155, 7)
    )
    for tau, height in found.points[["value", "log_likelihood"]].to_numpy()[::3]:
        least = optimize.minimize(lambda u, tau=tau: -exact(*np.exp(u), tau), np.log(top[:2]))
        assert height == pytest.approx(-least.fun, abs=2e-3)


@pytest.mark.study
def test_the_blowflies_do_not_identify_b(key, published_data, tmp_path):
    data, model = jp.datasets.blowflies(), jp.catalog.hassell(948.0, 2.0)
    with pytest.warns(jp.JaxpopWarning, match="'a', 'b' are not identified"):
        best = jp.maximize(key, model, REPORT_BOX, data)
    exact = hassell_quadrature(data.values["count"][0], **best.params)
    assert best.converged and exact > -3011.6
    assert abs(best.log_likelihood - exact) < 4 * best.standard_error < 0.3
    assert best.extras["contributions"].sum() == pytest.approx(best.log_likelihood)
    jp.write_report(tmp_path / "report.html", best)
    assert "not identified" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_poor_closure_gives_way_to_the_master_equation(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 20}, lambda x, p: {"count": x["N"]}
    )
    alive = np.array([20, 20, 20, 18, 18, 18, 17, 17])
    best = jp.maximize(key, model, {"mu": (1e-3, 1)}, jp.Counts({"count": alive[1:]}, range(1, 8)))
    chance, at_risk = 3 / alive[:-1].sum(), alive[:-1].sum()
    error = np.sqrt(chance / (1 - chance) / at_risk)
    assert best.params["mu"] == pytest.approx(-np.log1p(-chance), abs=0.02 * error)
    assert best.params_se["mu"] == pytest.approx(error, rel=0.02)


@pytest.mark.study
def test_a_step_that_cannot_be_read_falls_back_on_iterated_filtering(key):
    def step(key, x, p, t):
        arrivals = jax.lax.cond(t >= 0, lambda: jp.random.poisson(key, p["level"]), lambda: x["N"])
        return {"N": arrivals}

    model = jp.Model(
        jp.Simulator(step), {"N": 0}, lambda x, p: {"count": dist.Binomial(x["N"], 0.5)}
    )
    counts = np.array([3, 2, 0, 1, 4, 5, 2, 2, 3, 1])
    best = jp.maximize(key, model, {"level": (1, 20)}, jp.Counts({"count": counts}, range(1, 11)))
    error = 2 * np.sqrt(counts.mean() / 10)
    assert "iterated filtering" in repr(best)
    assert best.params["level"] == pytest.approx(2 * counts.mean(), abs=0.2 * error)
    assert best.params_se["level"] == pytest.approx(error, rel=0.15)
    exact = stats.poisson.logpmf(counts, best.params["level"] / 2).sum()
    assert abs(best.log_likelihood - exact) < 4 * best.standard_error


@pytest.mark.slow
def test_a_treatment_with_no_insects_is_on_a_boundary(key):
    model = LEVEL.replace(observe=lambda x, p: {"y": dist.Poisson(x["x"] * p["area"])})
    counts, area = np.array([3, 4, 9, 5, 0, 0]), np.array([1, 1, 2, 2, 1, 1.0])
    data = jp.Counts({"y": counts[:, None]}, [1], units={"Spray": np.repeat(list("abc"), 2)})
    with pytest.warns(jp.JaxpopWarning, match=r"^'level Spray\[c\]' is on a boundary"):
        best = jp.maximize(key, model, {"level": jp.Effects("Spray"), "area": area[None]}, data)
    assert best.converged
    np.testing.assert_allclose(best.params["level"][0, ::2], [3.5, 3.5, 0], atol=0.01)
    np.testing.assert_allclose(best.params_se["level"][0, :3:2], np.sqrt([1.75, 0.875]), rtol=0.02)


def test_a_kink_does_not_pass_for_a_sharp_curve(key):
    model = LEVEL.replace(observe=lambda x, p: {"y": dist.Laplace(x["x"], p["scale"])})
    data, y = jp.Counts({"y": Y[:7]}, np.arange(7)), Y[:7]
    best = jp.maximize(key, model, {"level": (1, 30), "scale": (1, 9)}, data)
    scale = np.abs(y - np.median(y)).mean()
    assert best.params == pytest.approx({"level": np.median(y), "scale": scale}, rel=1e-3)
    # Both have the asymptotic error scale / sqrt(n), which seven counts follow only roughly.
    np.testing.assert_allclose(list(best.params_se.values()), scale / 7**0.5, rtol=0.3)


@pytest.mark.slow
def test_the_profile_of_a_lone_parameter_is_its_likelihood(key):
    found = jp.profile(
        key,
        LEVEL,
        {"level": (1, 30)},
        jp.Counts({"y": Y}, np.arange(8)),
        "level",
        np.linspace(13, 18, 7),
    )
    np.testing.assert_allclose(
        found.interval, stats.norm.interval(0.95, Y.mean(), 2 / 8**0.5), atol=0.01
    )


@pytest.mark.slow
def test_a_profile_carries_on_past_an_impossible_value(key):
    model = LEVEL.replace(observe=lambda x, p: {"y": dist.Normal(x["x"], jnp.sqrt(p["variance"]))})
    data, values = jp.Counts({"y": Y}, np.arange(8)), np.array([-1, 10, 15, 25, 40, 70, 130])
    with pytest.warns(jp.JaxpopWarning, match="starts failed"):
        found = jp.profile(key, model, {"level": (1, 30), "variance": 1}, data, "variance", values)
    exact = stats.norm.logpdf(Y[:, None], Y.mean(), np.sqrt(values[1:])).sum(axis=0)
    np.testing.assert_allclose(found.points["log_likelihood"][1:], exact, atol=0.02)


@pytest.mark.study
def test_searches_by_particles_carry_on_past_an_impossible_value(key):
    model = jp.Model(
        jp.Simulator(lambda key, x, p, t: {"N": p["size"] + 0 * x["N"]}, 1),
        {"N": 0},
        lambda x, p: {"y": dist.Binomial(x["N"], 1 - jnp.exp(-p["effort"]))},
    )
    counts = np.array([7, 9, 12, 8])
    data, box = jp.Counts({"y": counts}, [1, 2, 3, 4]), {"effort": (0.1, 2)}
    with pytest.warns(jp.JaxpopWarning, match="All starts failed at 1 of the 2 settings"):
        best = jp.maximize(key, model, box | {"size": np.array([[10], [20]])}, data, n_starts=2)
    assert list(best.summary()["status"]) == ["ok", "zero likelihood"]
    assert best.log_likelihood == pytest.approx(
        stats.binom.logpmf(counts, 20, 0.45).sum(), abs=0.02
    )
    with pytest.raises(jp.JaxpopError, match=r"At every value.*at time 3.*\(y = 12\)"):
        jp.maximize(key, model, box | {"size": 10}, data, n_starts=2)


def test_a_profile_refuses_a_file_that_is_not_its_checkpoint(key, tmp_path):
    path, data = tmp_path / "notes.txt", jp.Counts({"y": Y}, np.arange(8))
    path.write_text("field notes")
    model = LEVEL.replace(observe=lambda x, p: {"y": dist.Normal(x["x"], p["sd"])})
    box = {"level": (1, 30), "sd": 1}
    with pytest.raises(jp.JaxpopError, match=r"notes\.txt"):
        jp.profile(key, model, box, data, "sd", np.arange(1, 6), checkpoint=path)
    assert path.read_text() == "field notes"


@pytest.mark.slow
def test_a_likelihood_that_rises_without_bound_is_refused(key):
    counts = np.exp(3 + 0.2 * np.random.default_rng(0).normal(size=12).cumsum())
    model = jp.catalog.gompertz("n0").replace(t0="first")
    box = {"r": 0.1, "K": 20, "sigma": (0.1, 0.5), "tau": (0.01, 0.1), "n0": (10, 40)}
    with pytest.raises(jp.JaxpopError, match="no maximum: 'n0' can match a count exactly"):
        jp.maximize(key, model, box, jp.Counts({"count": counts}, np.arange(12)))
