import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpop as jp

LEVEL = jp.Model(
    jp.Map(lambda x, p, t: x), {"N": "level"}, lambda x, p: {"count": dist.Poisson(x["N"])}
)


@pytest.mark.slow
def test_arviz_takes_a_fit_in_memory_and_plots_its_predictions(key):
    counts = [[[3, 4], [np.nan, np.nan], [5, ">=9"]], [[2, 6], [4, np.nan], [1, 3]]]
    data = jp.Counts({"count": np.array(counts, object)}, [1, 2, 3], {"Site": ["a", "b"]})
    draws = {"level": np.random.default_rng(0).gamma(4, 25, (4, 500))}
    fit = jp.Fit("fit", data, {"level": {}}, {}, [0], draws)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        handed = jp.to_arviz(key, LEVEL, fit)
        assert float(arviz.summary(handed, round_to="none")["mean"]["level"]) == pytest.approx(
            draws["level"].mean()
        )
        if hasattr(arviz, "plot_ppc_rootogram"):
            arviz.plot_ppc_rootogram(handed)
        else:
            arviz.plot_ppc(handed, num_pp_samples=20)
    assert plt.get_fignums()
    plt.close("all")
    seen, predicted = handed["observed_data"], handed["posterior_predictive"]
    assert seen["count[0]"].values.tolist() == [3, 5, 2, 4, 1]
    assert seen["count[1]"].values.tolist() == [4, 6, 3]
    assert seen["count[1]_unit"].values.tolist() == ["Site=a", "Site=b", "Site=b"]
    # Each count is Poisson about its own draw, and repeats are drawn apart.
    level = draws["level"]
    first, second = ((predicted[k].values[..., 0] - level) / level**0.5 for k in seen.data_vars)
    assert np.std([first, second], axis=(1, 2)) == pytest.approx(1, abs=4 / 4000**0.5)
    assert np.mean(first * second) == pytest.approx(0, abs=4 / 2000**0.5)
