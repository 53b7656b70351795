"""Epidemics in steps."""

import jaxpop as jp
from jaxpop.catalog.definition import Definition

_DAY = "(1 / 365.25)"  # in years
#: The first and last days of the year of each school term in England and Wales.
_TERMS = (7, 100), (115, 199), (252, 300), (308, 356)
_SHARE_IN_TERM = 0.7589  # of the year
_DAY_OF_ENTRY = 251  # on which a new class starts school
_DEATHS = 0.02  # for each person in a year


def measles_definition(t0: float) -> Definition:
    in_term = " or ".join(f"{first} <= day <= {last}" for first, last in _TERMS)
    rise = f"(1 - {_SHARE_IN_TERM}) / {_SHARE_IN_TERM}"

    def leaving(state: str, rate: str) -> str:
        return f"euler_multinomial({state}, [{rate}, {_DEATHS}], {_DAY})"

    step = {
        "day": "t % 1 * 365.25",
        "season": f"where({in_term}, 1 + amplitude * {rise}, 1 - amplitude)",
        "entry": f"abs(t % 1 - {_DAY_OF_ENTRY} / 365) < {_DAY} / 2",
        "born": f"Poisson(births * ((1 - cohort) * {_DAY} + entry * cohort))",
        "beta": f"-R0 * season * expm1(-(gamma + {_DEATHS}) * {_DAY}) / {_DAY}",
        "noise": f"Gamma({_DAY} / sigmaSE^2, {_DAY} / sigmaSE^2)",
        "from_S": leaving("S", "beta * (I + iota)^alpha / pop * noise"),
        "from_E": leaving("E", "sigma"),
        "from_I": leaving("I", "gamma"),
        "S": "S + born - sum(from_S)",
        "E": "E + from_S[0] - sum(from_E)",
        "I": "I + from_E[0] - sum(from_I)",
        "C": "C + from_I[0]",
    }
    mean = "rho * (C + 1e-5)"  # which keeps the sd above zero in a week with no cases
    reported = f"Normal({mean}, sqrt({mean} * (1 - rho + psi^2 * {mean})))"
    parts = {
        "dt": 1 / 365.25,
        "t0": float(t0),
        "reset": ["C"],
        "step": step,
        "initial": {state: f"round(pop * {state}_0)" for state in "SEI"} | {"C": 0},
        "observe": {"count": f"max(round({reported}), 0)"},
    }
    meanings = {
        "S": "susceptible people",
        "E": "people who are infected, but not yet infectious",
        "I": "infectious people",
        "C": "cases since the last report",
        "R0": "basic reproduction number [no unit]",
        "amplitude": "fall in transmission in the school holidays [no unit]",
        "alpha": "power of the infectious in the force of infection [no unit]",
        "iota": "infectious visitors [people]",
        "sigmaSE": "size of the noise in transmission [square root of years]",
        "sigma": "rate of becoming infectious [per year]",
        "gamma": "rate of recovery [per year]",
        "cohort": "share of the children who join the susceptible on starting school [no unit]",
        "rho": "share of the cases that are reported [no unit]",
        "psi": "overdispersion of the reports [no unit]",
        "S_0": "share of the people who are susceptible at the start [no unit]",
        "E_0": "share who are infected, but not yet infectious, at the start [no unit]",
        "I_0": "share who are infectious at the start [no unit]",
        "pop": "population of the town [people]",
        "births": "births four years earlier [people per year]",
    }
    return Definition(parts, meanings)


def measles(t0: float) -> jp.Model:
    """Build the model of measles in one town of He, Ionides and King (2010).

    It is an SEIR model in daily steps, with school terms and Gamma noise in its transmission. Time
    is in years, and each starts on 1 January. It starts at `t0`, one reporting period before the
    first count. Give `pop` and `births` as a `jp.Covariate` or a `jp.Column`.
    """
    return measles_definition(t0).model()
