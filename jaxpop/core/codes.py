"""Every warning that jaxpop gives, with its words.

A saved fit keeps the name and the figures of each code beside its words. If a code is renamed, or
needs other figures, such a fit shows the words that it was saved with.
"""

from jaxpop.core.cautions import Template

# The topics. A fit has not converged if it has a warning on its sampler.
SAMPLER = "sampler"
MODEL = "model"
APPROXIMATION = "approximation"
TIME = "time"
EVIDENCE = "evidence"
IDENTIFICATION = "identification"
PRIORS = "priors"
ELSEWHERE = "elsewhere"  # than in a fit
PHRASE = "phrase"  # which is a figure of another code

_MORE_TIME = "Raise <time_limit|--time-limit>. With a checkpoint, the fit carries on from here."
_NO_APPROXIMATION = "<jp.fit and jp.pmmh need|A fit with no --method needs> no approximation."
_SMC2 = "<jp.smc2|--method smc2>"
_PMMH = "<jp.pmmh|--method pmmh>"


def _option(name: str) -> str:
    """Say how each reader sets an option of a named method."""
    return f"<{name}|--option {name}>"


# The formatter would give each topic a line of its own.
# fmt: off
class Code(Template):
    #: Words with no code, from an earlier file or from a user. One figure is its topic.
    AS_WRITTEN = ELSEWHERE, "{text}"

    # Remedies
    MORE_TIME = PHRASE, _MORE_TIME
    MORE_ESS = PHRASE, "Raise <ess|--ess>."
    MORE_OF = PHRASE, f"Raise {_option('{option}')}."
    RUN_LONGER = PHRASE, "Run the sampler for longer."
    SMALLER_STEP = PHRASE, "Sample again with a smaller step, or tighten vague priors."
    SMOOTHER_POSTERIOR = PHRASE, (
        "Use <link='log'|--link log> if a rate is near zero (or a Normal baseline if the parameter "
        "may be negative), or tighten vague priors."
    )
    HIGHER_TARGET_ACCEPT = PHRASE, f"Raise {_option('target_accept')}. {{otherwise}}"
    GUIDE_THE_FILTER = PHRASE, f"{_option('proposal')}='guided'"
    MORE_PARTICLES = PHRASE, "more particles, or more observation noise in the model"

    # A run that was cut short
    INTERRUPTED = SAMPLER, "The run was interrupted{detail}"
    KEPT_SO_FAR = PHRASE, (
        ", and this is only what it had by then. Repeating the <call with checkpoint=|command> "
        "carries on from there."
    )
    TIME_PASSED = TIME, (
        f"The time limit passed at {{ess:.0f}} effective draws, which is short of the aim. "
        f"{_MORE_TIME}"
    )

    NO_ESTIMATES = SAMPLER, (
        "There are no estimates, since the effective sample size is only {ess:.0f}. "
        "{reason}"
    )
    NO_MAXIMUM = SAMPLER, "There are no estimates, since the search had not ended. {reason}"
    STOPPED_BY_THE_USER = PHRASE, "The run was interrupted."
    STOPPED_BY_THE_LIMIT = PHRASE, (
        f"The time limit of {{seconds:.3g}} s passed while {{label}}{{need}}. {_MORE_TIME}"
    )
    TIME_NEEDED = PHRASE, ", which alone would need roughly {seconds:,g} s more"
    NO_TIME_FOR_THE_PLAN = ELSEWHERE, (
        "No answer can be had within the time limit of {limit:g} s: the first would take roughly "
        "{seconds:,g} s. Raise <time_limit|--time-limit>, or fit fewer units or a coarser step."
    )
    UNCHECKED_SOLVER = SAMPLER, (
        "The run stopped before it could check that its solver did not shape the draws. "
        f"{_MORE_TIME}"
    )

    # Markov chains
    CHAINS_DISAGREE = SAMPLER, (
        "R-hat is {r_hat:.3f} for {name}, above {largest}: the independent runs disagree, so do "
        "not rely on this fit yet. {remedy}"
    )
    FEW_EFFECTIVE_DRAWS = SAMPLER, (
        "The effective sample size is {ess:.0f} for {name}, under {least}, so its interval is "
        "imprecise. {remedy}"
    )
    DIVERGENCES = SAMPLER, (
        "{n} of {total} transitions diverged, so part of the posterior may be missed. {remedy}"
    )
    DEEP_TREES = SAMPLER, (
        "Many transitions hit the largest tree depth. The data may not identify every parameter."
    )
    STICKY_CHAINS = SAMPLER, (
        "With {n_particles} particles the log-likelihood's variance is {variance:.1f}, so chains "
        f"stick. Raise {_option('n_particles')}, or allow more observation noise in the model."
    )
    STUCK_HIDDEN_COUNTS = SAMPLER, (
        "{n} of {total} hidden counts almost never moved, so this is not the posterior. The bridge "
        f"fails where a path bends between counts: use {_option('latent_update')}='random_walk'."
    )
    MISSED_MODE = SAMPLER, (
        "The posterior has more than one mode. The draws leave out one near {place}, and with it "
        "roughly {share:.0%} of the posterior. <jp.fit|A fit with no --method> weighs every mode. "
        "If you know which is the real one, say so in the priors."
    )
    TOO_MANY_MODES = SAMPLER, (
        "The search stopped at {n} modes, and there may be more that the draws leave out. If "
        "parameters can change sign or swap places unnoticed, choose one way in the priors."
    )

    # Weighted samples
    HEAVY_WEIGHTS = SAMPLER, (
        "A few draws hold too much of the weight (Pareto k is {k:.2f}), so this posterior and its "
        "evidence are unreliable."
    )
    COLLAPSED_SAMPLE = SAMPLER, (
        "The sample collapsed to {ess:.1f} effective draws{place}, so this posterior and its "
        f"evidence are unreliable. Use {_SMC2}, which moves its draws, or narrower priors or many "
        "more draws."
    )
    LUCKY_EVIDENCE = SAMPLER, (
        "The log evidence rests on a few lucky draws (s.e. {error:.2f}, itself unreliable). Raise "
        f"{_option('n_draws')}."
    )
    IMPRECISE_EVIDENCE = EVIDENCE, (
        "The log evidence is imprecise (s.e. {error:.2f}). Raise <ess|--ess>."
    )
    FEW_DRAWS_MOVED = SAMPLER, (
        "At one count only {share:.0%} of the draws could be moved, so the sample may have lost "
        f"variety. Raise {_option('n_particles')}."
    )
    SOURCE_MISSED_A_MODE = SAMPLER, (
        "The fit in draw_from did not cover each of its modes, so these draws and their evidence "
        "may leave one out. Use jp.smc2."
    )

    # The likelihood at a sample's draws
    CUT_PATHS_MATTER = SAMPLER, (
        "At {n:,} parameter draws, paths that ran out of event budget or overflowed could have "
        "mattered, and got no weight. Raise max_events<, as in jp.Gillespie(net, "
        "max_events=10**7)| in the model file>."
    )
    INVALID_DRAWS = SAMPLER, (
        "At {n:,} parameter draws the model gave NaN or a negative rate, so they were treated as "
        "impossible. Use priors that keep rates and scales valid."
    )
    IMPOSSIBLE_DRAWS = SAMPLER, (
        "{n} of {total} draws have no finite likelihood, so they are not from this posterior. "
        "Check the model, priors and data that they were drawn with."
    )
    MISPLACED_DRAWS = SAMPLER, (
        "These draws lie far from this target's posterior. An array must hold the unconstrained u, "
        "after warm-up. Give the parameters themselves as a dict."
    )
    DEAD_AT_DRAWS = SAMPLER, (
        "No particle met the counts at {n} of the {total} draws that were checked. Check that they "
        "came from this target, or raise n_particles."
    )
    COARSE_STEPS = SAMPLER, (
        "{steps} integration steps between counts suit the mode but not the whole posterior. "
        f"Raise {_option('steps')}, or leave that out."
    )
    UNSETTLED_SOLVER = SAMPLER, (
        "The draws reach further than the likelihood's solver could be made to follow, so a tail "
        "may be cut short. Bound the fastest rates by their priors."
    )
    STOPS_AT_NAN = SAMPLER, (
        "The draws stop where the model gives NaN, so the posterior may be cut short. If a rate or "
        "a scale turns negative there, use priors or a link that keep it positive<| (--link log)>. "
        f"If the equations are stiff or blow up, raise the process's max_steps, or use {_PMMH}."
    )
    NOISY_COUNTS = MODEL, (
        "The counts are far noisier than this model allows: squared standardised residuals sum to "
        "{squares:.0f} on {freedom} degrees of freedom. Its intervals are too narrow, by a factor "
        "of about {factor:.1f}. Allow for counting error or for differences between plots "
        "(<random=['unit'] in jp.Effects|--error negative-binomial, --random unit>)."
    )

    PRIOR_CONFLICT = PRIORS, (
        "The prior of {name!r} conflicts with the counts, which alone would put it much {side}. "
        "The result lies between the two, and may suit neither. Check that prior, or widen it. "
        "{advice}"
    )
    PRIOR_OF_THE_REFERENCE = PHRASE, (
        "It is the prior of the reference level, so if that level is unusual, name another "
        "<reference|--reference>."
    )

    # Approximations
    APPROXIMATE_FOR_WANT_OF_TIME = APPROXIMATION, (
        "This posterior is approximate, by {likelihood}. That of the model as written could not be "
        f"reached in {{seconds:g}} s. {{gap}} {_MORE_TIME}"
    )
    APPROXIMATE_FOR_A_CAUSE = APPROXIMATION, (
        "This posterior is approximate, by {likelihood}. That of the model as written is out of "
        "reach, since {cause}. {gap}"
    )
    NO_EXACT_ANSWER = ELSEWHERE, (
        "The posterior of the model as written is out of reach, since {cause}. Allow for counting "
        "error, or ask for the approximation by name: "
        "<jp.nuts(..., likelihood='{name}')|--method nuts --likelihood {name}>."
    )
    WAS_INTERRUPTED = PHRASE, "the run was interrupted"
    NO_PATH_CAN_MEET = PHRASE, "no simulated path can meet an exact count of a continuous state"
    NO_PATH_MET = PHRASE, "no path of the model met these counts"
    TOO_MANY_EVENTS = PHRASE, (
        "simulating its paths would take roughly {seconds:,g} s, against a <time_limit|"
        "--time-limit> of {limit:g} s (<jp.TauLeap|tau-leaping> would be far quicker)"
    )
    GAP_UNKNOWN = PHRASE, "The gap between the two is unknown."
    GAP_IS_LARGE = PHRASE, "The gap between the two is of unknown size, but it is not small."
    GAP_ESTIMATE = PHRASE, "Where the gap is largest, it is estimated to put {shift}."
    SHIFT = PHRASE, "{parameter!r} {size:.2f} sd too {side} (s.e. {error:.2f})"
    POOR_APPROXIMATION = APPROXIMATION, (
        "The likelihood, by {likelihood}, is a poor approximation here{because}. By a particle "
        f"filter of the model as written, it {{finding}}. {_NO_APPROXIMATION}"
    )
    DOUBTFUL_APPROXIMATION = APPROXIMATION, (
        "The likelihood, by {likelihood}, is probably a poor approximation here{because}. "
        f"{_NO_APPROXIMATION}"
    )
    SINCE = PHRASE, ", since {cause}"
    BOTH = PHRASE, "{first} and {second}"
    FEW_EVENTS = PHRASE, "so few events happen between counts that the changes are far from Normal"
    ODD_LAW = PHRASE, "the counts' law is not of the bell shape that the closure gives it"
    SELDOM_POSSIBLE = PHRASE, "the model itself could seldom or never give these counts"
    MOVES_A_MEAN = PHRASE, "puts {parameter!r} too {side}, by an unknown amount that is not small"
    STRETCHES_AN_INTERVAL = PHRASE, "makes the interval of {parameter!r} too {width}"
    CUTS_OFF_A_TAIL = PHRASE, "cuts off a tail that holds roughly {share:.0%} of the posterior"
    TRUNCATED = APPROXIMATION, (
        "The master equation's box of states loses probability that could add {error:.2g} to the "
        "log-likelihood, in or just beyond the draws. Use <jp.fit|no --method>, which widens the "
        "box as it goes."
    )

    # Maxima
    FAILED_STARTS = SAMPLER, (
        "{n} of {total} starts failed, as summary() shows. The others are unaffected."
    )
    FAILED_SETTINGS = SAMPLER, (
        "All starts failed at {n} of the {total} settings of the fixed values, as summary() shows. "
        "The others are unaffected."
    )
    SETTINGS_LEFT = SAMPLER, (
        "{n} of the {total} settings of the fixed values were not searched, and have no score. "
        "{reason}"
    )
    LONE_BEST_START = SAMPLER, (
        "No second start came within {margin:g} log units of the best, so the search may not have "
        f"reached the maximum. Raise {_option('{option}')}."
    )
    STILL_CLIMBING = SAMPLER, (
        "The best search was still climbing at its last step, so the maximum may be higher and "
        "elsewhere. Start a box from its end."
    )
    UNCHECKED_CLIMB = SAMPLER, (
        "Iterated filtering can stall on a ridge, and nothing has shown that this search reached "
        "the top. {remedy}"
    )
    ALLOW_REFINING = PHRASE, f"Leave {_option('refine')} on."
    USE_MAXIMIZE = PHRASE, "Use <jp.maximize|--method maximize>, or fewer parameters."
    NOISY_MAXIMUM = SAMPLER, (
        "The particle filter is too noisy at this point to confirm its log-likelihood (s.e. "
        "{error:.2f}). Allow more observation noise in the model."
    )
    COARSE_STEPS_AT_A_MAXIMUM = SAMPLER, (
        "{steps} integration steps between counts are too few. Repeat with "
        f"{_option('steps')}={{needed}}."
    )
    UNCONFIRMED_MAXIMUM = APPROXIMATION, (
        "This is the maximum of {likelihood}. The likelihood of the model as written could not "
        "confirm it, and may have its own elsewhere. {reason}"
    )
    SECOND_MAXIMUM = IDENTIFICATION, (
        "A second maximum fits about as well, {gap:.2f} log units lower, at {place}. The standard "
        "errors are of the first alone. Choose one by the box, or fit the posterior."
    )
    IN_STEPS = IDENTIFICATION, (
        "{names} {verb} on a step: the likelihood jumps as they change. There is no standard "
        "error, and those of the others leave out the doubt. Fit the posterior for an interval."
    )
    ON_A_BOUNDARY = IDENTIFICATION, (
        "{names} {verb} on a boundary: the likelihood is highest at the very end of the range. "
        "There is no standard error. Use jp.profile for a bound, or fix a value."
    )
    NOT_IDENTIFIED = IDENTIFICATION, (
        "{names} {verb} not identified: the likelihood stays level as they change, so other values "
        "fit as well. There is no standard error. Use jp.profile for a bound, or fix a value."
    )

    # A likelihood at one point
    IMPOSSIBLE_COUNT = SAMPLER, (
        "{place} is impossible under this model, as when a count follows an exact zero or is zero "
        "on a log scale. Allow for counting error or immigration<| (--error, --immigration)>, or "
        "correct the count."
    )
    CENSORED_COUNT = SAMPLER, (
        "{place} gave NaN. A Gaussian filter cannot score a count that is censored or masked. Use "
        "a particle method, such as <jp.pmmh or jp.particle_filter|--method pmmh>."
    )
    UNSOLVED_COUNT = SAMPLER, (
        "{place} gave NaN. Either observe has an invalid argument there, or the path {advice}."
    )
    INVALID_COUNT = SAMPLER, "{place} {advice}."
    MOMENTS_FAILED = SAMPLER, (
        "{place} gave NaN: a rate, scale or variance went negative, or the equations blew up. "
        "Check the parameters, or try jp.MomentClosure(network, closure='lna')."
    )
    FILTER_GAVE_NAN = SAMPLER, "The log-likelihood is NaN{sets}. At {place}, particles {advice}."
    FILTERS_DIED = SAMPLER, (
        "The log-likelihood is -inf{sets}: no particle could have given the count at {place}. "
        "Check that count and the parameters. If it is only unlikely, try {remedy}."
    )
    NO_FILTER_SURVIVED = ELSEWHERE, (
        "At every value of the parameters that was tried, a filter of {n:,} particles failed to "
        "meet some count, as at {place}. That count may be impossible under this model, or sound "
        "but too unlikely for blind simulation to hit. Check it, allow for counting error, or "
        "narrow the parameters' ranges to values that make it likely."
    )
    SOME_FILTERS_DIED = SAMPLER, (
        "{n} of {total} replicate filters died{units}{sets}: none of their particles could have "
        "given the count at {place}. They count as zero in the mean, which is therefore noisy. Try "
        "{remedy}."
    )
    FILTER_COLLAPSED = SAMPLER, (
        "The filter collapsed to under {least:g} effective particles at {n} time(s), worst at "
        "{places}. Its estimate is unreliable, and probably far too low. Try {remedy}."
    )
    CUT_PARTICLES = SAMPLER, (
        "{n:,} particle path(s) ran out of event budget or overflowed, first at {place}, and got "
        "no weight. Scored where they stopped, they would have held up to {share:.2g} of it. If "
        "that matters, raise max_events."
    )
    FEW_ANCESTORS = ELSEWHERE, (
        "The smoothed paths pass through only {ess:.0f} effective particles at time {time:g}, so "
        "their spread there is unreliable. Use more particles{otherwise}."
    )
    OR_BACKWARD = PHRASE, ", or method='backward'"

    # Simulation
    STOPPED_PATHS = ELSEWHERE, (
        "{n:,} of {total:,} {what} {advice}. They are NaN from where they stopped. jaxpop's "
        "summaries count them on the side where they stopped, and leaving them out would bias your "
        "own."
    )
    INVALID_OBSERVATIONS = ELSEWHERE, "Some observations of {name!r} {advice}."
    LOST_PROBABILITY = ELSEWHERE, (
        "The limits lose {lost:.2g} of the probability by time {time:g}. Raise them."
    )
    JAX_HAS_STARTED = ELSEWHERE, (
        "JAX has already started, so it keeps its present devices. Call jp.use_all_cores() "
        "straight after the imports, in a new process or kernel."
    )

    # Reading a file
    GUESSED_ENCODING = ELSEWHERE, (
        "{source} is not UTF-8, and was read as {encoding}. If labels look wrong, set "
        "<encoding|--encoding>."
    )
    STRAY_LABEL = ELSEWHERE, "{slip} It was read as a separate unit."
    PARTIAL_SUMS = ELSEWHERE, (
        "{source}: in {n} row(s), the first of them row {row}, only some of the columns of a sum "
        "were counted, so that sum is missing. If an empty cell means none, write 0."
    )

    # Predictions
    NO_DOUBT_IN_A_FORECAST = ELSEWHERE, (
        "This fit is a single best point, so its forecast leaves out doubt about the parameters. "
        "Fit <by jp.fit or jp.maximize|with no --method, or with --method maximize,> to include it."
    )
    SOME_DOUBT_IN_A_FORECAST = ELSEWHERE, (
        "This fit is a single best point, so its forecast leaves out doubt about those parameters "
        "that have no standard error. Fit <by jp.fit|with no --method> to include it."
    )
    POOR_LAST_STATES = ELSEWHERE, (
        "The last state of {units} rests on few particles, so the forecast may be off there. Check "
        "the last counts, or allow more counting error."
    )
    BEYOND_THE_TRIAL = ELSEWHERE, (
        "The trial held {column!r} from {least:g} to {most:g}, so the outcomes at {value:g} rest "
        "on extending a straight line. Stay in that range."
    )
    FORECAST_OF_A_MISFIT = ELSEWHERE, (
        "The model does not suit the counts, so its forecast may mislead. See its report."
    )

    # Checks and comparisons
    NO_CLOSURE = ELSEWHERE, "Moment closure is left out. {error}"
    MISSING_RANKS = ELSEWHERE, (
        "{n} of {total} data sets have no rank, which can bias the rest. The first: {cause}"
    )
    CLOSURE_DIFFERS = ELSEWHERE, (
        "The Gaussian likelihood differs from the exact one in {n} of {total} units: {places}. It "
        f"is weakest at few events and at outliers. {_NO_APPROXIMATION}"
    )
    COMPARED_UNCONVERGED = ELSEWHERE, (
        "The sampler warned about {names}, so the comparison may be unreliable too. Follow the "
        "warnings that <print(fit)|its report> shows."
    )
    COMPARED_APPROXIMATION = ELSEWHERE, (
        "The fit {names} rests on a poor approximation, so this table may score that and not the "
        "model. Follow the warning that <print(fit)|its report> shows."
    )
    EVIDENCE_WITH_A_GAP = ELSEWHERE, (
        "The evidence of {names} is approximate, with a gap of unknown size that its standard "
        f"error leaves out. {_NO_APPROXIMATION}"
    )
    COMPARED_MISFIT = ELSEWHERE, (
        "{names} warned that its model does not suit the counts. See its report."
    )
    UNKNOWN_MEASURE = ELSEWHERE, (
        "{names} did not record whether it scored the counts by a probability mass or by a "
        "density. One cannot be compared with the other, so if the models differ in that, this "
        "table is wrong. Fit again to have it checked."
    )
    NOISY_UNITS = ELSEWHERE, (
        "For {name!r}, the filters of {n} of {total} units were noisy or died, so their scores are "
        "too low or missing. Allow more observation noise in the model."
    )
    UNCONVERGED_REFITS = ELSEWHERE, (
        "For {name!r}, the refits of {n} of {total} units fell short, so their scores are "
        "unreliable."
    )

    # The command line
    SHORT_OF_ESS = ELSEWHERE, (
        "The chains ended at an effective sample size of {ess:,.0f}, short of <ess|--ess> "
        "{wanted}. Allow them more draws with <n_draws|--option n_draws=N>."
    )
    INCOMPLETE_RESULTS = ELSEWHERE, (
        "The fit is saved, but its further results are incomplete. {error}"
    )
