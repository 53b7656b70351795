import numpy as np
import pytest

import jaxpop as jp

COHORT = jp.Model(
    jp.Gillespie(jp.Network("N -> 0 @ mu * N")), {"N": 1}, lambda x, p: {"count": x["N"]}
)
DEATH = jp.Counts({"count": [0]}, [1])


@pytest.mark.slow
def test_a_filter_says_how_many_replicates_and_parameter_sets_died(key):
    # Each lone particle meets the count with the chance 1 - exp(-mu): never, half the time, always.
    batch = {"mu": np.array([0, np.log(2), 50])}
    blind = {"proposal": "bootstrap", "n_replicates": 8}
    with pytest.warns(jp.JaxpopWarning) as caught:
        run = jp.particle_filter(key, COHORT, batch, DEATH, 1, **blind)
    n_dead = np.isneginf(run.contributions[1]).sum()
    assert 0 < n_dead < 8
    np.testing.assert_allclose(np.exp(run.log_likelihood), [0, 1 - n_dead / 8, 1], atol=1e-6)
    whole, partial = (str(each.message) for each in caught)
    assert whole.startswith("The log-likelihood is -inf for 1 of 3 parameter sets: ")
    assert partial.startswith(f"{n_dead} of 8 replicate filters died for 1 of 3 parameter sets")

    with pytest.warns(jp.JaxpopWarning, match="of 8 replicate filters died") as caught:
        jp.particle_filter(key, COHORT, {"mu": np.full(3, np.log(2))}, DEATH, 1, **blind)
    assert not any("-inf" in str(each.message) for each in caught)
