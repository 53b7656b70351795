import numpy as np
import pytest

import jaxpop as jp

DEATH = jp.Network("N -> 0 @ mu * N")


@pytest.mark.slow
def test_compare_simulators_tells_a_coarse_step_from_a_fine_one(key):
    model = jp.Model(jp.Gillespie(DEATH), {"N": 200})
    result = jp.compare_simulators(key, model, {"mu": 1}, [0.5, 1.0], steps=[0.25, 0.005], n=4000)
    errors = result.table["mean_error"].droplevel("state")
    exact_sd = (200 * np.exp(-1) * (1 - np.exp(-1))) ** 0.5
    assert errors["TauLeap dt=0.25"] == pytest.approx(
        200 * (np.exp(-1) - 0.75**4) / exact_sd, abs=0.12
    )
    assert errors.drop("TauLeap dt=0.25").max() < 0.12
    assert len(jp.plots.simulators(result)) == 4
