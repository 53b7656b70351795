"""`jp.finding`: what a fit found, in sentences and in the terms of the user's own file."""

import dataclasses
from collections.abc import Mapping
from html import escape
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpop.checks.learning import Term, little_learnt
from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import withheld_warnings
from jaxpop.core.codes import Code
from jaxpop.core.errors import JaxpopError
from jaxpop.model.model import Model
from jaxpop.predictions.contrasts import COLUMNS, MOST_LEVELS, Contrasts, contrasts
from jaxpop.predictions.outcomes import Outcomes
from jaxpop.predictions.unfinished import quantiles
from jaxpop.report.meanings import NO_UNIT, Meaning, called, joined, meanings_of
from jaxpop.results.draws import effects_of, fitted_model, has_doubt
from jaxpop.results.fit import Fit
from jaxpop.results.maximum import Maximum
from jaxpop.results.standing import Standing

_MOST_ESTIMATES = 8
_LEVELS_IN_ALL_PAIRS = 3  # with more, the sentences set each against the reference alone
_PAIRS_WITH_PARAMETERS = 3  # with more, their changes are left to the table
MISFIT = "Take care: the model does not suit these counts."


@dataclasses.dataclass(frozen=True, repr=False)
class Finding:
    """What a fit found. Print it, or show it in a notebook.

    Attributes:
        headline: the main result, after any reason not to rely on it.
        details: a sentence for each comparison or estimate.
        notes: what the terms mean, and what was left out.
        comparisons: a row for each pair of levels and each measure: the "peak" or "load" of a
            state, or a "parameter". It gives the median difference with its 95% interval, the same
            in percent, and the chance that `level` is higher than `against`.
        outcomes: for each counted state, what `jp.outcomes` gave under each treatment.
        little_learnt: each (parameter, term) about which the data said little.
    """

    headline: str
    details: list[str]
    notes: list[str]
    comparisons: pd.DataFrame
    outcomes: dict[str, Outcomes]
    little_learnt: list[Term]

    def __repr__(self) -> str:
        return "\n".join([self.headline, *(f"- {line}" for line in self.details), *self.notes])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(line)}</li>" for line in self.details)
        notes = "".join(f'<p class="note">{escape(line)}</p>' for line in self.notes)
        return f"<p><b>{escape(self.headline)}</b></p><ul>{items}</ul>{notes}"


def number(value: float) -> str:
    """Write three digits, written out in full where that is short."""
    if value == np.inf:
        return "more than could be simulated"
    if np.isfinite(value) and 1000 <= abs(value) < 1e9:
        return f"{float(f'{value:.3g}'):,.0f}"
    return f"{value:.3g}".replace("1e+03", "1,000")


def _percent(value: float) -> str:
    return f"{value:+,.0f}%" if abs(value) >= 9.5 else f"{value:+.1f}%"


def _signed(value: float) -> str:
    return "+" * (value >= 0) + number(value)


def _change(row: Any) -> str:
    """Word a change, such as "+35% (+31% to +39%; over 99% sure)"."""
    figures = map(_percent, (row.percent, row.percent_low, row.percent_high))
    if np.isnan(row.percent):
        figures = map(_signed, (row.difference, row.low, row.high))
    middle, low, high = figures
    if np.isnan(row.chance_higher):
        return middle
    chance = max(row.chance_higher, 1 - row.chance_higher)
    surely = "over 99% sure" if chance > 0.99 else f"{np.floor(100 * chance + 1e-9):.0f}% sure"
    return f"{middle} ({low} to {high}; {surely if chance >= 0.9 else 'not clear'})"


def _doubts(rows: pd.DataFrame) -> pd.Series:
    """Return the chance that each difference has the other sign."""
    return np.minimum(rows["chance_higher"], 1 - rows["chance_higher"])


def _clear(rows: pd.DataFrame) -> pd.DataFrame:
    """Say which differences are clear.

    Among many pairs of levels some would stand out by chance, so the bar rises with them.
    """
    n_pairs = len(rows.drop_duplicates(["level", "against"]))
    return rows[_doubts(rows) <= 0.025 / max(n_pairs, 1)]


def _verdict(rows: pd.DataFrame, meanings: Mapping[str, Meaning]) -> str:
    """Return what follows the name of the column that these rows compare."""
    is_parameter = rows["measure"] == "parameter"
    population, parameters = rows[~is_parameter], rows[is_parameter]
    if len(clear := _clear(population)):
        return f"clearly changes the {joined(clear['measure'].unique())}."
    if len(clear := _clear(parameters)):
        changed = joined(called(name, meanings) for name in clear["of"].unique())
        rest = "but not clearly the peak or load" if len(population) else "and only the counting"
        return f"clearly changes {changed}, {rest}."
    if len(likely := population[_doubts(population) <= 0.025]):
        return f"may change the {joined(likely['measure'].unique())}."
    return "makes no clear difference."


def _verdicts(table: pd.DataFrame, meanings: Mapping[str, Meaning]) -> list[str]:
    columns: dict[str, list[str]] = {}
    for column, rows in table.groupby("column", sort=False):
        columns.setdefault(_verdict(rows, meanings), []).append(str(column))
    return [
        f"{'Each of ' * (len(k) > 1)}{joined(k)} {judgement}" for judgement, k in columns.items()
    ]


def _comparisons(found: Contrasts, meanings: Mapping[str, Meaning]) -> list[str]:
    def is_told(column: Any, against: Any) -> bool:
        reference = found.table.loc[found.table["column"] == column, "against"].iloc[0]
        return len(found.levels[column]) <= _LEVELS_IN_ALL_PAIRS or against == reference

    # A population that only falls peaks at its start, under every treatment.
    table = found.table[(found.table[["difference", "low", "high"]].fillna(0) != 0).any(axis=1)]
    pairs = [each for each in table.groupby(COLUMNS[:3], sort=False) if is_told(*each[0][::2])]
    lines = []
    for (column, level, against), rows in pairs:
        opening, is_parameter = (
            f"{column} {level} against {against}",
            rows["measure"] == "parameter",
        )
        for state, each in rows[~is_parameter].groupby("of", sort=False):
            changes = ", ".join(f"{row.measure} {_change(row)}" for row in each.itertuples())
            lines.append(f"{opening}{f', in {state}' * (len(found.outcomes) > 1)}: {changes}.")
        if is_parameter.any() and (is_parameter.all() or len(pairs) <= _PAIRS_WITH_PARAMETERS):
            own = rows[is_parameter].itertuples()
            changes = ", ".join(f"{called(row.of, meanings)} {_change(row)}" for row in own)
            lines.append(f"{opening}: {changes}.")
    return lines


def _interactions(fit: Fit) -> list[str]:
    if isinstance(fit, Maximum):
        return []
    groups: dict[tuple[str, ...], list[Any]] = {}
    columns = list(fit.data.units)
    for (name, term), draws in fit.columns().items():
        inside = tuple(k for k in columns if f":{k}[" in f":{term}" or f":{k}:" in f":{term}:")
        if name in effects_of(fit) and len(inside) > 1:
            groups.setdefault(inside, []).append(min(np.mean(draws > 0), np.mean(draws < 0)))
    clear = [" with ".join(k) for k, doubts in groups.items() if min(doubts) <= 0.025 / len(doubts)]
    return [
        f"Treatments interact ({', '.join(clear)}), so single cells differ from these averages."
    ] * bool(clear)


def estimates_of(fit: Fit) -> pd.DataFrame:
    """Return, of each term: a middle value and a 95% interval, which a search may lack."""
    if isinstance(fit, Maximum) and "estimate_errors" in fit.extras:
        return fit.estimates()[["parameter", "term", "estimate", "low", "high"]]
    rows = [
        (*term, draws[fit.diagnostics["best_start"], -1], np.nan, np.nan)
        if isinstance(fit, Maximum)
        else (*term, *np.quantile(draws, [0.5, 0.025, 0.975]))
        for term, draws in fit.columns().items()
    ]
    return pd.DataFrame(rows, columns=["parameter", "term", "estimate", "low", "high"])


def _estimates(fit: Fit, meanings: Mapping[str, Meaning]) -> list[str]:
    table = estimates_of(fit)
    plain = table[table["term"].str.match(r"$|\[") & table["parameter"].isin(list(meanings))]
    lines = []
    for name, term, estimate, low, high in plain.head(_MOST_ESTIMATES).itertuples(index=False):
        words, unit = meanings[name]
        size = f"{number(estimate)} {unit * (unit != NO_UNIT)}".strip()
        interval = f" (95% interval {number(low)} to {number(high)})" * bool(np.isfinite(low))
        lines.append(f"{name}{term} ({words}): {size}{interval}.")
    n_more = len(table) - len(lines)
    return lines + [f"The summary has {n_more} more estimate(s)."] * bool(n_more)


def _course(fit: Fit, state: str, result: Outcomes, meanings: Mapping[str, Meaning]) -> str:
    """Return the peak and load of plots like these, when there are no treatments to compare."""
    naming, end = fit.data.naming, fit.data.times.max()
    size, time, load = (result.values[k] for k in ("peak_size", "peak_time", "cumulative_load"))

    def spread(values: np.ndarray) -> str:
        middle, low, high = map(number, quantiles(values, [0.5, 0.025, 0.975]))
        return f"{middle} ({low} to {high})"

    early, middle, late = np.quantile(time, [0.25, 0.5, 0.75], method="nearest")
    when = f"around {naming.when(middle)}"
    if late - early > 0.25 * np.ptp(fit.data.times):
        when = "at times that vary widely"
    elif end - middle < 0.01 * np.ptp(fit.data.times):
        when = f"at the last count ({naming.when(end)})"
    return (
        f"{called(state, meanings)} peaks at {spread(size)} {when}, with a load of {spread(load)}."
    )


def _cautions(fit: Fit) -> list[str]:
    if not fit.converged:
        return ["Do not rely on this yet: the fit did not converge."]
    if fit.warnings.get("model"):
        return [MISFIT]
    if fit.warnings.get("approximation"):
        return ["Take care: this rests on an approximation that may be poor."]
    if fit.warnings.get("priors"):
        return ["Take care: a prior conflicts with the counts."]
    return []


def _notes(fit: Fit, found: Contrasts, meanings: Mapping[str, Meaning]) -> list[str]:
    is_trial, unit = len(found.table) > 0, fit.data.naming.time_unit or "time"
    states = " or ".join(called(k, meanings) if is_trial else k for k in found.outcomes)
    notes = [
        f"The peak is the highest that {states} reaches by the last count, and the load is the "
        f"area under its curve (number × {unit})."
    ]
    if not is_trial:
        notes[0] += " Their ranges hold 95% of populations simulated from the same start."
    elif has_doubt(fit):
        notes[0] += (
            " Each comparison gives all the plots one level, and then the other. Brackets hold a "
            "95% interval, and how sure the direction is."
        )
    else:
        notes[0] += " A single best point gives these no intervals. Use jp.fit for those."
    if found.table["percent"].isna().any():
        notes.append(
            "A figure with no % is a plain difference, since its value can be zero or less."
        )
    if many := [k for k, levels in found.levels.items() if len(levels) > MOST_LEVELS]:
        notes.append(
            f"{joined(many)} has over {MOST_LEVELS} levels, which are not compared here. See its "
            "effects, or use jp.outcomes (--by)."
        )
    if fit.data.n_units > 1 and not found.levels:
        notes.append(
            "No treatment is in the model, so none is compared. To add one, give a parameter "
            "effects (--effects, [effects] or jp.Effects)."
        )
    return notes + _interactions(fit)


@entry_point
def finding(key: jax.Array, model: Model, fit: Fit) -> Finding:
    """Say what a fit found, in sentences: which treatments differ, by how much, and how surely.

    Treatments are compared in the peak and the load of each counted state, by simulating every
    plot under each level in turn. A fit without treatments gives the peak, the load and each
    parameter, with its meaning and unit.
    """
    if isinstance(fit, Fit) and fit.standing is Standing.UNFINISHED:
        headline = f"Nothing was found, because the fit is unfinished. {fit._why_unfinished}"
        return Finding(headline, [], [], pd.DataFrame(columns=COLUMNS), {}, [])
    model = fitted_model(model, fit)
    meanings, little = meanings_of(model, fit.data.naming), little_learnt(fit)
    notes = []
    if little:
        terms = [f"{name} {term}".strip().removesuffix(" Intercept") for name, term in little]
        listed = joined(terms if len(terms) <= 6 else [*terms[:5], f"{len(terms) - 5} more"])
        notes.append(f"The data said little about {listed}, where the result is mostly the prior.")
    notes += fit._prior_notes
    with withheld_warnings() as cautions:
        try:
            found = contrasts(key, model, fit)
        except JaxpopError as error:
            why = f"The peak and load could not be found. {error}"
            if not np.ptp(fit.data.times):
                why = "All the counts are from one time, so the results are the parameters."
            headline = " ".join([*_cautions(fit), why])
            nothing = pd.DataFrame(columns=COLUMNS)
            return Finding(headline, _estimates(fit, meanings), notes, nothing, {}, little)
    if len(found.table):
        main, details = _verdicts(found.table, meanings), _comparisons(found, meanings)
        main = main if has_doubt(fit) else ["At the best point, the treatments compare as follows."]
    else:
        main = [_course(fit, *each, meanings) for each in found.outcomes.items()]
        details = _estimates(fit, meanings)
    notes += _notes(fit, found, meanings)
    # The fit gave its own warnings, so only those of lost paths are news. One stands for them all.
    notes += [str(each) for each in cautions if each.code is Code.STOPPED_PATHS][:1]
    headline = " ".join([*_cautions(fit), *main])
    return Finding(headline, details, notes, found.table, found.outcomes, little)
