"""Words on each way in which a fit is not plainly a sample of the model as written."""

from collections.abc import Mapping
from typing import Any, Literal

from jaxpop.likelihoods.kind import LikelihoodKind

CheckOutcome = Literal["not needed", "passed", "failed", "out of reach"]

_LIKELIHOODS = {
    "closure": "a moment closure, which follows only the population's mean and covariance",
    "joint": "a moment closure, which takes each change between counts as Normal",
    "laplace": "by Laplace's method, which takes the hidden path as Normal about its mode",
    "moments": "a Gaussian filter, which follows only the population's mean and covariance",
    "master": "that of the master equation, which leaps follow only as their steps shrink",
}
_CHECKS: dict[CheckOutcome, str] = {
    "not needed": " Its gap is unknown, but events are many and the counts are bell-shaped.",
    "passed": " Its gap is unknown, but a particle filter found no sign of a large one.",
    "failed": "",  # the warning says more
    "out of reach": " Its gap from the model as written is unknown.",
}


def approximation_notes(
    method: str,
    likelihood: LikelihoodKind | None,
    settings: Mapping[str, Any],
    diagnostics: Mapping[str, Any],
) -> list[str]:
    """Return the notes on a fit's approximation.

    These fields are all that it takes, so a fit from an earlier file says the same.
    """
    notes = []
    if likelihood and likelihood.accuracy == "approximate":
        words = _LIKELIHOODS.get(likelihood.name, f"the one named {likelihood.name!r}")
        outcomes = (value for name, value in diagnostics.items() if name.endswith("_check"))
        check = _CHECKS.get(next(outcomes, "failed"), "")
        notes.append(f"Approximate: the likelihood is {words}.{check}")
    if method == "sis" and settings.get("jitter"):
        notes.append(
            f"Approximate: sis blurs its draws by {settings['jitter']:g} sd after each count, "
            "which leaves a gap of unknown size in them and in the evidence. jp.smc2 does not."
        )
    if restarts := diagnostics.get("restarts"):
        notes.append(
            f"Sampling restarted {restarts} time(s) with a smaller step, after a transition "
            "diverged. The posterior may have a narrow neck, of which the draws hold too little."
        )
    return notes
