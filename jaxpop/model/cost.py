"""The one cost model: what it takes to simulate a path, or to score a point.

Work is counted in simulated events, and never in seconds. So a seeded fit takes the same route on
any machine. Each price below is the time of its operation over that of one event of `Gillespie`, on
one core. They need be right only to a factor of two or so.
"""

from typing import NamedTuple

import jax

from jaxpop.core.devices import platform

SECONDS_OF_AN_EVENT = 1e-8

COUNT = 6  # scoring one particle at one count, and resampling it
DRAW = 10  # one draw in a map's step
LEAP = 5  # one step of a network's process that has a fixed `dt`
SOLVE = 500  # one adaptive solve between two counts
RUNGE_KUTTA_STEP = 1  # of one equation, in a likelihood that integrates in fixed steps
FLOW = 0.1  # in the master equation, along one reaction from one state
#: In the forward algorithm: a probability of a common family and of any other, one term of a
#: product of tables, and the storing or moving of one entry.
TABULATED_MASS = 0.4
OTHER_MASS = 10
PRODUCT = 0.02
TABLE_ENTRY = 0.15
MOMENT_STEP = 3  # for each pair of a state and a state or a draw, in one step of a Gaussian filter
#: One step of a map, for a particle that is guided by the next count, or by Laplace's method.
GUIDED_STEP = 100
LAPLACE_STEP = 30
LAPLACE_MODE = 240  # one step's share of Newton's search for the likeliest path
BRIDGE = 1000  # working out the tilts of one bridge between two counts
TILTED_EVENT = 1.5
TILTED_LEAP = 100
SUBSTEP = 4  # weighting one particle by what it promises, and resampling it
#: With nothing better to go on, each individual that is counted is taken to cause so many events.
EVENTS_OF_AN_INDIVIDUAL = 3


def seconds_for(work: float) -> float:
    """Guess the time that this work takes, once the devices have shared it out."""
    return work * SECONDS_OF_AN_EVENT / len(jax.devices(platform()))


class Workload(NamedTuple):
    """What one path meets on its way through every unit of a data set."""

    n_counts: int  # the visits, at each of which it is scored
    duration: float
    events: float  # that a network would fire
    n_states: int  # by name, so that an array counts once
