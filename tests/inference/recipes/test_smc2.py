import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals
from oracles import assert_evidence, assert_posterior

import jaxpop as jp


@pytest.mark.slow
def test_smc2_carries_on_with_new_counts_from_a_saved_fit(key, tmp_path, arrivals_fit):
    evidence, mean, sd = exact_arrivals()
    jp.smc2(key, ARRIVALS, PRIORS, DATA.select(until=2)).save(tmp_path / "early.nc")
    early = jp.load(tmp_path / "early.nc")
    for fit in arrivals_fit, jp.smc2(key, ARRIVALS, PRIORS, DATA, earlier=early):
        assert_posterior(fit, mean, sd)
        assert_evidence(fit, evidence)
        assert len(fit.history()) == 6
    with pytest.raises(jp.JaxpopError, match="other counts"):
        jp.smc2(
            key,
            ARRIVALS,
            PRIORS,
            DATA.with_values({"count": DATA.values["count"] + 1}),
            earlier=early,
        )
    with pytest.raises(jp.JaxpopError, match="other model"):
        jp.smc2(key, ARRIVALS.replace(initial={"N": 5}), PRIORS, DATA, earlier=early)


@pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")
@pytest.mark.slow
def test_cut_paths_and_invalid_draws_that_matter_are_reported(key):
    tight = ARRIVALS.replace(process=jp.Gillespie(ARRIVALS.process.network, max_events=12))
    fit = jp.smc2(key, tight, PRIORS | {"alpha": dist.Normal(3.0, 3.0)}, DATA, n_draws=32)
    assert "could have mattered" in str(fit.warnings) and "negative rate" in str(fit.warnings)
