"""When the states that tally something, such as new cases, return to zero.

A count of such a state covers a *window* of time, which opens when the state was last zeroed. The
counts decide the windows before any kernel runs, so every likelihood uses the same ones.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import JaxpopError, listing, suggestion
from jaxpop.data.slots import series_of_variables

ROUNDING = 0.01
"""The share of a period by which times in a file may be off, as 0.083 is for a month."""

_LONGER = 1.5  # a window this many times the usual one is no accident of the calendar


class ResetRule(NamedTuple):
    """How one state is zeroed."""

    counted_by: tuple[str, ...]  # the observed variables that count it
    follows_counts: bool  # whether only their counts end a window, or any of a unit's times does
    period: float | None = None


def reset_rules(
    reset: Sequence[str] | Mapping[str, Any],
    readers: Mapping[str, tuple[str, ...]],
    observed: Collection[str],
) -> dict[str, ResetRule]:
    """Read a model's `reset`. `readers` holds the observed variables that read each state."""
    rules = {}
    for state in reset:
        entry = reset[state] if isinstance(reset, Mapping) else None
        parts = list(entry) if isinstance(entry, tuple | list) else [entry] * (entry is not None)
        variables = [part for part in parts if isinstance(part, str)]
        periods = [float(p) for p in parts if isinstance(p, Real) and not isinstance(p, bool)]
        if (
            len(variables) + len(periods) < len(parts)
            or len(periods) > 1
            or not all(0 < period < np.inf for period in periods)
        ):
            raise JaxpopError(
                f"reset[{state!r}] must be the observed variable that counts it, a reporting "
                f"period above zero, or both as in ('count', 7), not {entry!r}."
            )
        for name in set(variables) - set(observed):
            raise JaxpopError(
                f"reset[{state!r}] names {name!r}, which the model does not observe. "
                f"{suggestion(name, observed)}"
            )
        rules[state] = ResetRule(tuple(variables) or readers[state], bool(parts), *periods)
    return rules


def counted_at(rule: ResetRule, counts: Mapping[str, np.ndarray], shape: tuple) -> np.ndarray:
    """Say whether the state is counted at each (unit, time)."""
    seen = [~np.isnan(counts[name]) for name in series_of_variables(counts, rule.counted_by)]
    return np.any(seen or [np.zeros(shape, bool)], axis=0)


def zero_times(
    state: str, rule: ResetRule, start: np.ndarray, times: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Say when the state is last zeroed on the way to each (unit, time), or -inf if it is not."""
    previous = np.column_stack([start, times[:, :-1]])
    ends_window = counted if rule.follows_counts else np.ones_like(counted)
    follows_an_end = np.column_stack([np.zeros(len(start), bool), ends_window[:, :-1]])
    zero_at = np.where(follows_an_end & (times > previous), previous, -np.inf)
    if rule.period is None:
        return zero_at
    for unit in range(len(start)):
        ends = times[unit, counted[unit]]
        earliest = np.append(start[unit], ends[:-1])
        opens = ends - rule.period
        for k in np.flatnonzero(opens < earliest - ROUNDING * rule.period)[:1]:
            covers = f"{state!r} at time {ends[k]:g} covers the {rule.period:g} before it"
            if k == 0:
                raise JaxpopError(
                    f"{covers}, but the model starts only at {start[unit]:g}. Set t0 to "
                    f"{opens[k]:g} or earlier."
                )
            raise JaxpopError(
                f"{covers}, which overlaps its count at {earliest[k]:g}. If each count covers the "
                f"time since the last, write reset={{{state!r}: {_a_variable(rule)!r}}}."
            )
        opens = np.where(opens < earliest + ROUNDING * rule.period, earliest, opens)
        zero_at[unit, np.searchsorted(times[unit], opens, side="right")] = opens
    return zero_at


def _a_variable(rule: ResetRule) -> str:
    return rule.counted_by[0] if rule.counted_by else "count"


def window_lengths(start: np.ndarray, times: np.ndarray, zero_at: np.ndarray) -> np.ndarray:
    """Return the time that the state covers at each (unit, time)."""
    return times - np.maximum(np.maximum.accumulate(zero_at, axis=1), start[:, None])


def usual_length(lengths: np.ndarray) -> float | None:
    """Return the middle one of the lengths above zero."""
    positive = np.sort(lengths[lengths > 0])
    return float(positive[(len(positive) - 1) // 2]) if positive.size else None


def refuse_doubtful_windows(
    state: str, rule: ResetRule, start: np.ndarray, times: np.ndarray, counted: np.ndarray
) -> None:
    """Ask what each count covers, where the rows leave two readings of a reset list open."""
    lengths = window_lengths(start, times, zero_times(state, rule, start, times, counted))
    usual = usual_length(lengths[counted])
    if rule.follows_counts or usual is None:
        return
    follow = f"reset={{{state!r}: {_a_variable(rule)!r}}}"
    spacings = [np.diff(row[seen]) for row, seen in zip(times, counted, strict=True)]
    spacing = usual_length(np.concatenate(spacings)) or usual
    if spacing > _LONGER * usual and sum(map(len, spacings)) > 1:
        raise JaxpopError(
            f"{state!r} is zeroed after every time in the data, about every {usual:g}, but "
            f"{listing(rule.counted_by)} counts it only about every {spacing:g}. If a count covers "
            f"the time since the last one, write {follow}. If it covers only {usual:g}, write "
            f"reset={{{state!r}: {usual:g}}}."
        )
    elif np.mean(np.isclose(lengths[counted], usual, rtol=0.15)) >= 0.5:
        for unit, index in np.argwhere(counted & (lengths > _LONGER * usual))[:1]:
            raise JaxpopError(
                f"Most counts of {state!r} cover a time of {usual:g}, but the one at time "
                f"{times[unit, index]:g} would cover {lengths[unit, index]:g}, because "
                f"{'no row' if index else 'nothing since t0'} comes just before it. If every count "
                f"covers {usual:g}, write reset={{{state!r}: {usual:g}}}. If that one does cover "
                f"it all, write {follow}."
            )


def refuse_empty_windows(
    state: str, start: np.ndarray, times: np.ndarray, tallies: Sequence[np.ndarray]
) -> None:
    """Refuse a count at the very start, of a state that has had no time to tally anything."""
    if any(np.any((times == start[:, None]) & (table >= 1)) for table in tallies):
        raise JaxpopError(
            f"{state!r} starts from 0 at the time of its first count, so that count covers no "
            "time. If it covers the period before it, set t0 to the start of that period. "
            "Otherwise leave it out."
        )


def refuse_other_windows(state: str, usual: float | None, lengths: np.ndarray) -> None:
    """Ask what a prediction covers, if a reset list would make it unlike the fitted counts."""
    lengths = lengths[lengths > 0]
    unlike = lengths[~np.isclose(lengths, usual or lengths, rtol=0.15)]
    if unlike.size:
        raise JaxpopError(
            f"{state!r} is zeroed after each of these times, so one value would cover a time of "
            f"{unlike[0]:g}, while the fitted counts cover {usual:g}. Ask for times that are "
            f"{usual:g} apart. Or give the model reset={{{state!r}: {usual:g}}} for counts like "
            f"the fitted ones at any times, or reset={{{state!r}: None}} for the tally since the "
            "time before."
        )


def open_windows(
    rules: Mapping[str, ResetRule],
    zero_at: Mapping[str, jax.Array],
    since: jax.Array,
    carry: Any,
    advance: Callable[[Any, jax.Array, jax.Array, jax.Array], Any],
    zero: Callable[[Any, Mapping[str, jax.Array]], Any],
) -> tuple[Any, jax.Array]:
    """Make each zeroing on the way from `since` to the next time, and say when the last was.

    Args:
        advance: `advance(carry, number of the leg, start, end)` moves it through time.
        zero: `zero(carry, due)` zeroes each state where `due[state]` is true.
    """
    if not rules:
        return carry, since
    carry = zero(carry, {k: (zero_at[k] > -jnp.inf) & (zero_at[k] <= since) for k in rules})
    openings = [jnp.maximum(zero_at[k], since) for k, rule in rules.items() if rule.period]
    if not openings:
        return carry, since

    def leg(so_far: tuple, item: tuple) -> tuple:
        (carry, since), (number, stop) = so_far, item
        moved = advance(carry, number, since, stop)
        return (zero(moved, {k: zero_at[k] == stop for k in rules}), stop), None

    legs = jnp.arange(len(openings)), jnp.sort(jnp.stack(openings), axis=0)
    return jax.lax.scan(leg, (carry, since), legs)[0]
