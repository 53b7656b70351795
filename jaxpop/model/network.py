"""A reaction network: species, rates, and the times at which the rates jump."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.base.errors import JaxpopError
from jaxpop.model.calculus import degree, derivative
from jaxpop.model.covariate import Covariate, values_at
from jaxpop.model.expression import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    call,
    evaluate,
    names,
    substitute,
)
from jaxpop.model.reactions import Intervention, Reaction, parse_line

MAX_CHARACTERS = 1_000_000
WITHIN = "t within"
"""The time as switches see it: a moment inside the current stretch between two switches, so
that a step ending on a switch still uses the rates before it. No user's name holds a space."""


class Network:
    """Reactions and interventions, one to a line.

        birth: N -> 2 N  @ lam * N * (t >= tau)
        death: N -> 0    @ mu * N
        spray: when N > 250 then N = 0.1 * N

    What follows `@` is the whole rate. A name that is neither a species nor the time `t` is a
    parameter. `#` starts a comment.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or len(text) > MAX_CHARACTERS:
            raise JaxpopError(
                f"A Network takes one string of at most {MAX_CHARACTERS:,} characters, with a "
                "reaction on each line."
            )
        self.text = "\n".join(line.strip() for line in text.strip().splitlines())
        lines = _parse_lines(text)
        reactions = [line for line in lines if isinstance(line, Reaction)]
        interventions = [line for line in lines if isinstance(line, Intervention)]
        if not reactions:
            raise JaxpopError("The network has no reaction. Add one, as in 'N -> 0 @ mu * N'.")
        mentioned = [name for r in reactions for name in (*r.reactants, *r.products)]
        mentioned += [name for each in interventions for name in each.assignments]
        self.species = tuple(dict.fromkeys(mentioned))

        self._switches: dict[Expression, None] = {}
        self.reactions = tuple(r._replace(rate=self._mark_switches(r.rate)) for r in reactions)
        self.interventions = tuple(
            each._replace(condition=self._mark_switches(each.condition)) for each in interventions
        )
        expressions = [reaction.rate for reaction in reactions]
        for each in interventions:
            expressions += [each.condition, *each.assignments.values()]
        used = dict.fromkeys(name for expression in expressions for name in names(expression))
        self.parameters = tuple(name for name in used if name not in {*self.species, TIME})
        self.changes = np.array([[r.change(name) for r in reactions] for name in self.species])

    def __repr__(self) -> str:
        return f'Network("""\n{self.text}\n""")'

    def _mark_switches(self, expression: Expression) -> Expression:
        """Record when each comparison that is linear in `t` flips, and have it read WITHIN."""
        if not isinstance(expression, Call):
            return expression
        if expression.function in COMPARISONS:
            gap = call("-", *expression.arguments)
            if degree(gap, {TIME}) == 1 and not set(names(gap)) & set(self.species):
                if expression.function in ("==", "!="):
                    raise JaxpopError(
                        "Time is never exactly equal to a value for long enough to matter. "
                        "Compare t with >= or < instead of == or !=."
                    )
                at_zero = substitute(gap, {TIME: 0.0})
                self._switches[call("/", call("-", 0.0, at_zero), derivative(gap, TIME))] = None
                return substitute(expression, {TIME: WITHIN})
        return call(expression.function, *map(self._mark_switches, expression.arguments))

    @property
    def switch_parameters(self) -> set[str]:
        return {name for switch in self._switches for name in names(switch)}

    def covariates(self, p: Mapping[str, Any]) -> dict[str, Covariate]:
        return {name: p[name] for name in self.parameters if isinstance(p.get(name), Covariate)}

    def has_switches(self, p: Mapping[str, Any]) -> bool:
        return bool(self._switches or self.covariates(p))

    def smooth_names(self, p: Mapping[str, Any]) -> set[str]:
        """The names whose values drift between switches."""
        tables = self.covariates(p)
        return {TIME, *(name for name in tables if tables[name].interpolation == "linear")}

    def stretch(self, p: Mapping[str, Any], since: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first switch after `since` (infinity if none), and a moment between the two."""
        end = jnp.full_like(since, jnp.inf)
        for switch in self._switches:
            time = evaluate(switch, p)
            end = jnp.where((time > since) & (time < end), time, end)
        for table in self.covariates(p).values():
            end = jnp.minimum(end, table.next_time(since))
        far = since + 1 + jnp.abs(since)
        return end, jax.lax.stop_gradient(since + (jnp.minimum(end, far) - since) / 2)

    def scope(self, p: Mapping[str, Any], t: ArrayLike, within: ArrayLike) -> dict[str, Any]:
        """What expressions can read besides the species."""
        return {**values_at(p, t, within), TIME: t, WITHIN: within}

    def conditions(self, x: Mapping[str, Any], scope: Mapping[str, Any]) -> list[jax.Array]:
        values = {**scope, **x}
        return [jnp.not_equal(evaluate(each.condition, values), 0) for each in self.interventions]

    def watches_state(self, intervention: Intervention) -> bool:
        return bool(set(names(intervention.condition)) & set(self.species))

    def intervene(
        self, x: Mapping[str, Any], scope: Mapping[str, Any], before: list[jax.Array], whole: bool
    ) -> dict[str, Any]:
        """Apply, in order, each intervention whose condition was false `before` and now holds."""
        x = dict(x)
        for each, held in zip(self.interventions, before, strict=True):
            values = {**scope, **x}
            fires = jnp.not_equal(evaluate(each.condition, values), 0) & ~held
            for name, expression in each.assignments.items():
                value = evaluate(expression, values)
                x[name] = jnp.where(fires, jnp.round(value) if whole else value, x[name])
        return x


def _parse_lines(text: str) -> list[Reaction | Intervention]:
    parsed: dict[str, Reaction | Intervention] = {}
    for number, raw in enumerate(text.lstrip("\r\n").splitlines(), start=1):
        line = raw.partition("#")[0].strip()
        if not line:
            continue
        try:
            item = parse_line(line, f"line {number}")
            if item.name in parsed:
                raise JaxpopError(f"the name {item.name!r} is taken. Give each line its own.")
        except JaxpopError as error:
            raise JaxpopError(f"Network line {number}, {line[:120]!r}: {error}") from None
        parsed[item.name] = item
    return list(parsed.values())
