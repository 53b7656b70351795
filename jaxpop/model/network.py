"""A reaction network: species, rates, and the times at which the rates jump."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxpop.core.elements import split_element
from jaxpop.core.errors import JaxpopError
from jaxpop.model import switches
from jaxpop.model.covariate import Varying
from jaxpop.model.expression import CONSTANTS, TIME, Call, Expression, call, names
from jaxpop.model.interventions import CHANCE, Drawing, fire, holds
from jaxpop.model.reactions import Intervention, Reaction, parse_line
from jaxpop.model.recorder import LOAD, RECORD, Recorder
from jaxpop.model.rounding import BRANCH, WEIGHT, may_be_fractions

MAX_CHARACTERS = 1_000_000
_BELOW_ANY_SIZE = -1e-4  # and beyond a solver's error about zero


class LineError(JaxpopError):
    """A fault in one line of a network, which a model file can place among its own lines."""

    def __init__(self, number: int, line: str, problem: str) -> None:
        super().__init__(number, line, problem)
        self.number, self.line, self.problem = number, line, problem

    def __str__(self) -> str:
        return f"Network line {self.number}, {self.line[:120]!r}: {self.problem}"


class Network:
    """Reactions and interventions, one to a line.

        birth: N -> 2 N  @ lam * N * (t >= tau)
        death: N -> 0    @ mu * N
        spray: when N > 250 then N = 0.1 * N
        cull:  every 7 from 14 to 42 then N = binomial(N, 0.9)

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
        self.recorder: Recorder | None = None
        self._assemble(parse_lines(text))

    def with_interventions(self, more: Sequence[Intervention], halt: str = "") -> "Network":
        """Return the network with further lines, and with no more reactions once the state `halt`
        is 1.
        """
        extended = copy.copy(self)
        extended.text = "\n".join([self.text, *(f"# {each} {halt}" for each in more)])
        lines = [
            line._replace(rate=call("*", line.rate, call("-", 1.0, halt)))
            if halt and isinstance(line, Reaction)
            else line
            for line in self._lines
        ]
        extended._assemble([*lines, *more])
        return extended

    def with_recorder(self, recorder: Recorder) -> "Network":
        """Return the network with the states of a `Recorder`, which every process then keeps up to
        date.
        """
        extended = copy.copy(self)
        extended.text, extended.recorder = f"{self.text}\n# {recorder}", recorder
        # This line never fires. But each process looks at it after every move, and an ODE's solve
        # stops wherever the size that it watches turns round.
        watch = Intervention("watch the size", call("<", recorder.size, _BELOW_ANY_SIZE), {}, {})
        load = [Reaction("add up the load", {}, {LOAD: 1}, recorder.size)]
        extended._assemble([*self._lines, *load * (recorder.between == "solved"), watch])
        return extended

    def _assemble(self, lines: list[Reaction | Intervention]) -> None:
        self._lines = lines
        reactions = [line for line in lines if isinstance(line, Reaction)]
        interventions = [line for line in lines if isinstance(line, Intervention)]
        if not reactions:
            raise JaxpopError("The network has no reaction. Add one, as in 'N -> 0 @ mu * N'.")
        reacting = [name for r in reactions for name in (*r.reactants, *r.products)]
        assigned = [name for each in interventions for name in each.assignments]
        #: The last of the species, which are no counts and may be negative.
        self.recorded = RECORD if self.recorder else ()
        own = (name for name in reacting + assigned if name not in self.recorded)
        self.species = (*dict.fromkeys(own), *self.recorded)
        for name in (name for name in assigned if split_element(name)[1]):
            raise JaxpopError(f"A network's species are single numbers, so it cannot set {name!r}.")
        #: The species that are numbers of individuals. The rest keep any value, such as a date.
        self.counted = frozenset(reacting)

        self._switches: dict[switches.Switch, None] = {}
        self.reactions = tuple(r._replace(rate=self._marked(r.rate)) for r in reactions)
        self.interventions = tuple(
            each._replace(condition=self._marked(each.condition)) for each in interventions
        )
        self._switches_and_landmarks = self._switches | dict.fromkeys(
            mark for r in self.reactions for mark in switches.landmarks(r.rate, self.species)
        )
        expressions = [reaction.rate for reaction in reactions]
        taken = {*self.species, TIME}
        for each in interventions:
            expressions += each.expressions
            taken |= each.remembered.keys()
        used = dict.fromkeys(name for expression in expressions for name in names(expression))
        #: Every single number that it reads, besides the species and the time.
        self.reads = tuple(name for name in used if name not in taken)
        self.constants = tuple(name for name in self.reads if name in CONSTANTS)
        # Outside a sine or a cosine, pi may well be meant as a parameter, so it is listed as one.
        in_angles = set(self.constants) - {k for e in expressions for k in _outside_angles(e)}
        arrays = (split_element(name)[0] for name in self.reads if name not in in_angles)
        self.parameters = tuple(dict.fromkeys(arrays))
        self.is_random = any(each.is_random for each in interventions)
        #: How many values its interventions set that a jump process may have to round.
        self.n_roundings = sum(len(may_be_fractions(each, self.counted)) for each in interventions)
        self.reads_clock = TIME in used
        self.changes = np.array([[r.change(name) for r in reactions] for name in self.species])

    def __repr__(self) -> str:
        return f'Network("""\n{self.text}\n""")'

    def _marked(self, expression: Expression) -> Expression:
        return switches.mark_switches(expression, set(self.species), self._switches)

    def covariates(self, p: Mapping[str, Any]) -> dict[str, Varying]:
        return {name: p[name] for name in self.reads if name in p and isinstance(p[name], Varying)}

    def _values(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return {k: p[k] if k in p or k not in CONSTANTS else CONSTANTS[k] for k in self.reads}

    def _stops(self, landmarks: bool) -> dict[switches.Switch, None]:
        return self._switches_and_landmarks if landmarks else self._switches

    def has_switches(self, p: Mapping[str, Any], landmarks: bool = False) -> bool:
        timed = any(TIME in names(each.argument) for each in self._stops(landmarks))
        return timed or bool(self.covariates(p))

    def smooth_names(self, p: Mapping[str, Any]) -> set[str]:
        """Return the names whose values drift between switches."""
        tables = self.covariates(p)
        return {TIME, *(name for name in tables if tables[name].interpolation == "linear")}

    def drifting(self, p: Mapping[str, Any]) -> set[str]:
        """Return those of the `smooth_names` that a rate reads."""
        return self.smooth_names(p) & {k for each in self.reactions for k in names(each.rate)}

    def stepping_names(self, p: Mapping[str, Any]) -> set[str]:
        """Return the names whose values change only at switches."""
        tables = self.covariates(p)
        return {*map(switches.held, (TIME, *tables)), *tables} - self.smooth_names(p)

    def stretch(
        self, p: Mapping[str, Any], since: jax.Array, landmarks: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """Return the first switch after `since` (infinity if none), and a moment between the two.

        A solver that chooses its own steps asks to stop at the `landmarks` of smooth rates too.
        """
        own = self._values(p)
        return switches.next_stretch(self._stops(landmarks), self.covariates(p), own, since)

    def scope(self, p: Mapping[str, Any], t: ArrayLike, within: ArrayLike) -> dict[str, Any]:
        """Return what expressions can read besides the species."""
        chance = {CHANCE: p[CHANCE]} if CHANCE in p else {}
        return switches.scope(self._values(p), t, within) | chance

    def conditions(self, x: Mapping[str, Any], scope: Mapping[str, Any]) -> list[jax.Array]:
        return [holds(each, x, scope) for each in self.interventions]

    def reads_state(self, expression: Expression) -> bool:
        return bool(set(names(expression)) & set(self.species))

    def watches_state(self, intervention: Intervention) -> bool:
        return self.reads_state(intervention.condition)

    def intervene(
        self, x: Mapping[str, Any], scope: Mapping[str, Any], before: list[jax.Array], whole: bool
    ) -> dict[str, Any]:
        """Fire each intervention whose condition was false `before`, and any that it sets off."""
        return self._fire(self.interventions, x, scope, before, whole)

    def _fire(
        self,
        lines: Sequence[Intervention],
        x: Mapping[str, Any],
        scope: Mapping[str, Any],
        before: list[jax.Array],
        whole: bool,
    ) -> dict[str, Any]:
        """Fire one line.

        A size that is reached counts towards the peak, even if a line at once cuts it down.
        """
        x = {**x, **(self.recorder.updated(x, scope[TIME]) if self.recorder else {})}
        x = fire(lines, x, scope, before, self.counted if whole else ())
        if self.recorder and any(each.assignments for each in lines):
            x |= self.recorder.updated(x, scope[TIME])
        return x

    def unscheduled(self, p: Mapping[str, Any]) -> list[Intervention]:
        """Return the interventions that can be set off between switches."""
        moving = {*self.species, *self.smooth_names(p)}
        return [each for each in self.interventions if moving & set(names(each.condition))]

    def after_move(
        self,
        p: Mapping[str, Any],
        old: Mapping[str, Any],
        new: Mapping[str, Any],
        whole: bool,
        n_moves: Any = 0,
    ) -> dict[str, Any]:
        """Return the state after an event or a step inside a stretch, once all that it set off has
        fired.

        `old` and `new` each hold a scope and a state.
        """
        lines = self.unscheduled(p)
        before = [holds(each, {}, old) for each in lines]
        x = {name: new[name] for name in (*self.species, BRANCH, WEIGHT) if name in new}
        if isinstance(new.get(CHANCE), Drawing):
            new = {**new, CHANCE: new[CHANCE].after(n_moves)}
        return self._fire(lines, x, new, before, whole)


def _outside_angles(expression: Expression) -> Iterator[str]:
    if isinstance(expression, str):
        yield expression
    elif isinstance(expression, Call) and expression.function not in ("sin", "cos"):
        for argument in expression.arguments:
            yield from _outside_angles(argument)


def parse_lines(text: str) -> list[Reaction | Intervention]:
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
            raise LineError(number, line, str(error)) from None
        parsed[item.name] = item
    return list(parsed.values())
