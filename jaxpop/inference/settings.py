"""Every number that steers a fit: which stage comes next, when one stops, and what it may spend.

Work is counted as in `model/cost.py`, where 1e8 is about a second of one core. A number with no
other source was set on the zoo (`tests/zoo.py`) and on the hard fits of docs/performance.md. The
constants of one algorithm's arithmetic, such as the size of a finite difference, stay beside its
equations.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    # The route

    #: Beyond this, weights from a mixture degenerate faster than NUTS slows down.
    most_coordinates_for_weights: int = 12
    #: Beyond this, a truncated likelihood's gradient costs more than correcting an approximation.
    most_states_for_gradients: int = 300
    #: And beyond this work for a point, NUTS on it would take over three minutes.
    most_work_for_gradients: float = 1e5
    #: With fewer units, one weight for all of them wastes little, so none is corrected by itself.
    fewest_units_to_correct: int = 4

    # Time

    #: The range of the share of the time limit that is kept for checking what has been found.
    checking_time_share: tuple[float, float] = (0.06, 0.12)
    #: Within that range it is this long, since the checks of a large model compile two kernels.
    checking_seconds: float = 2.5
    #: A plan is refused if it is priced at this many times the limit, since prices are rough.
    hopeless_plan: float = 5.0
    #: Seconds that a fit with no time limit may be priced at, which is a day.
    longest_wait: float = 86_400.0
    #: A loop is given up if it needs this many times the time left, since its forecast is rough.
    hopeless_overrun: float = 2.0
    #: Learning a correction may take this share of the time limit. The rest is for sampling.
    correction_time_share: float = 0.75

    # Work

    #: A point cannot be stopped midway, so this is about as long as a time limit may be overrun.
    most_work_of_a_point: float = 1e8
    #: It is lower after a noisy search, which ends wide of the posterior, among noisier filters.
    most_work_after_a_search: float = 1e7
    #: Below this work for a point, a whole fit takes less time than compiling another filter.
    trifling_work: float = 2e5
    #: Below this work for a point, a maximum is climbed on an exact likelihood without noise.
    most_work_to_climb: float = 2e7
    #: A second search of the priors, by the exact likelihood, may take under a minute.
    affordable_search: float = 4e9
    #: Weighting every draw exactly may take a minute or two. Beyond that, units are corrected.
    affordable_weights: float = 1e10
    #: With 1,000 effective draws, one 2.5% tail in a hundred is off by half of its mass. So up to
    #: this many times the wanted draws are taken, as far as this work allows.
    good_measure: float = 6.0
    work_for_good_measure: float = 2e9
    #: A filter or a master equation gets this share of that work, which adds a second or two.
    good_measure_share_if_costly: float = 0.1
    #: A named method may spend two seconds on the check of its approximation.
    affordable_check: float = 2e8
    #: The factor in work that an answer with no noise is worth, since its weights are so even.
    worth_of_no_noise: float = 4.0
    #: Prices assume that a search scores so many points, and an effective draw takes so many.
    points_of_a_search: int = 2500
    draws_for_an_effective_one: int = 3
    #: Prices assume that this share of a prior's draws explode, and use up their budget of events.
    exploding_share: float = 0.3

    # Particles

    #: A filter is given up this many log units behind the typical point, since its weight is then
    #: only e**-50.
    abandoned_gap: float = 50.0
    #: The range of a search's particles. A low temperature hides noise, and wild draws are dear.
    search_particles: tuple[int, int] = (32, 128)
    #: With fewer particles in one unit's filter, each of them costs more.
    fewest_particles_for_a_unit: int = 64
    #: The variance of the log-likelihood times its temperature, above which moves seldom land.
    largest_tempered_noise: float = 2.5
    #: A variance at which chains stick (Doucet, Pitt, Deligiannidis and Kohn 2015).
    sticky_variance: float = 4.0
    #: The share of the posterior that cut paths or NaN must reach to be mended or warned of.
    share_that_matters: float = 0.01
    #: Draws to run on with more events, before it is judged whether they were about to explode.
    draws_to_run_on_at_once: int = 32

    # Modes

    #: A mode is sampled unless Laplace's approximation puts its log mass this far below the
    #: largest. That is one in 3,000, since the approximation is rough. It is twice as far where the
    #: sd of effects is learnt, which makes the approximation rougher still.
    depth_of_modes: float = 8.0
    #: Each mode has chains of its own, so a posterior with more is called unreliable.
    most_modes: int = 32
    #: Lone climbers. With the most, a mode whose hill covers a fifth of the priors is missed about
    #: once in 200 times, unless a scan or a population finds it.
    climbers_for_a_coordinate: int = 4
    most_climbers: int = 24
    #: The share of an importance sampler's draws that are kept for the modes of a search.
    share_for_modes: float = 0.2

    # Tempering

    #: The share of the effective size that each rise of the temperature keeps. A half is usual
    #: (Chopin and Papaspiliopoulos 2020), and a search that only shapes a proposal can be bolder.
    kept_share: float = 0.45
    #: The points of a search by a costly likelihood. A cheap one gets two or four times as many.
    population: int = 128
    #: Populations that are drawn from the priors, at most, to find possible points.
    prior_populations: int = 8
    #: A temperature from which weights can finish the job, with fewer filters than moves need.
    near_enough: float = 0.25
    #: Tempering starts from a poor approximation that is made this many times as wide.
    widening: float = 2.5

    # Importance sampling

    #: Above this, weights cannot be trusted (Vehtari, Simpson, Gelman, Yao and Gabry 2024).
    largest_pareto_k: float = 0.7
    #: A weight under this over the effective size changes nothing, whatever the Pareto k.
    harmless_weight: float = 5.0
    #: Effective draws for each draw, before any noise: below the first a mixture is refitted, and
    #: below the second, once the refits are spent, it is given up.
    good_efficiency: float = 0.4
    hopeless_efficiency: float = 0.01
    #: A mixture that has not settled after so many refits seldom does.
    most_refits: int = 10
    #: Draws for each coordinate before a mixture is judged, counting four coordinates at least.
    draws_before_a_review: int = 64
    #: Times that sampling starts again because its draws outran the steps or the states.
    most_refinements: int = 5
    #: An exact sample of this effective size beats an approximate one: its means are within 0.1 sd.
    usable_ess: float = 100.0
    #: With fewer effective draws, not even a run that was asked to be short has estimates.
    least_ess: float = 20.0
    #: An exact sample of this effective size gives the approximation's gap to within 0.2 sd.
    ess_to_measure_a_gap: float = 25.0
    #: An approximation that is nearly as dear as its correction stops here, just over the 400 below
    #: which a fit warns.
    ess_of_a_costly_approximation: float = 450.0
    #: When one weight dominates, the evidence's error nears 1 however bad it is.
    largest_evidence_error: float = 0.35
    #: With a larger error, an exact fit's log evidence could well be off by 0.3.
    largest_error_of_an_exact_evidence: float = 0.15

    # The gap of an approximation

    #: The gap's variance over the posterior, above which whole modes may have been missed.
    large_gap: float = 4.0
    #: A correction with this Monte Carlo error, in sds, beats none.
    usable_correction_error: float = 0.1
    #: A correction aims at this error in the log evidence, which is a Bayes factor of 7%.
    aimed_level_error: float = 0.07
    #: A posterior that moves by more sds has left the points at which its gap was measured.
    largest_shift: float = 1.5
    #: With this share of the draws beyond them, a 2.5% tail could be off by nearly half.
    largest_unmeasured_share: float = 0.01
    #: The variance of the gap that a regression may leave. Being uncorrelated with every term, that
    #: part moves no mean or sd to first order.
    largest_misfit: float = 1.0
    #: A correction that still moves the posterior after so many rounds is not converging.
    most_corrections: int = 6

    # Markov chains

    #: A run that only shows where to measure the gap needs no more effective draws.
    pilot_ess: float = 100.0
    #: The share of their effective size that chains expect to keep once they are weighted, as with
    #: a small gap. Below the second, the gap is learnt instead.
    usual_share_kept: float = 0.75
    least_share_kept: float = 0.05
    #: The share of the transitions that diverge, above which more draws will not help.
    hopeless_divergences: float = 0.1
    #: Times that NUTS starts again with a smaller step after a divergence.
    most_restarts: int = 3

    # The maximum

    #: Lone climbers for each start. Sixteen miss one of two equal hills once in 65,000 times.
    climbers_for_a_start: int = 4
    #: Another maximum within so many log units is reported, since a 95% region would hold it.
    depth_of_rivals: float = 3.0
    most_rivals: int = 8
    #: A range on the real line is widened if the answer, or its error, spans so many of its widths.
    widths_to_widen: float = 5.0
    #: Seconds for a correction to settle, after which particles alone make the search.
    time_for_a_correction: float = 300.0
    #: An approximation that moves the maximum by so many standard errors loses 0.02 log units.
    harmless_shift: float = 0.2
    #: A filter's variance, above which a shift that matters could pass unseen.
    most_noise_for_a_check: float = 0.5
    #: A correction aims at this error, in standard errors. One with three times it is not used.
    aimed_shift_error: float = 0.06
    #: Above this work for a filter, the aim loosens towards a harmless shift, to keep to minutes.
    work_of_a_dear_filter: float = 1e7
    #: With filters of this variance, the bias of their logs hardly tilts a quadratic surface.
    surface_variance: float = 0.25
    #: Beyond this, a surface needs too many filters, since they grow with the square.
    most_coordinates_for_a_surface: int = 15
    #: The log-likelihood that a maximum reports aims at this error, so that AIC is good to 0.15.
    aimed_score_error: float = 0.07
    #: It stops short of that aim after this work, which takes a few minutes of one core.
    most_work_of_a_score: float = 3e10
    #: A second search that ends within so many log units of the best is on the same hill.
    agreement: float = 5.0
