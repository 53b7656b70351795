"""The literature's models. Each is written once, as a `Definition`."""

from jaxpop.catalog.aphids import aphid, aphid_curve, aphid_priors, mustard, mustard_priors
from jaxpop.catalog.epidemics import measles
from jaxpop.catalog.errors import ERRORS, counting_error
from jaxpop.catalog.maps import (
    beverton_holt,
    gompertz,
    hassell,
    maynard_smith_slatkin,
    nicholson,
    ricker,
)
from jaxpop.catalog.networks import logistic, logistic_curve, lotka_volterra, sir
from jaxpop.catalog.surveys import (
    dail_madsen,
    dynamic_occupancy,
    leslie,
    multispecies_gompertz,
    n_mixture,
)

__all__ = [
    "ERRORS", "aphid", "aphid_curve", "aphid_priors", "beverton_holt", "counting_error", "gompertz",
    "hassell", "logistic", "logistic_curve", "lotka_volterra", "maynard_smith_slatkin", "mustard",
    "mustard_priors", "nicholson", "ricker", "sir",
    "dail_madsen", "dynamic_occupancy", "leslie", "measles", "multispecies_gompertz", "n_mixture",
]  # fmt: skip
