"""Reading one line of a network: a reaction or an intervention."""

import re
from typing import NamedTuple

import jax

from jaxpop.core.errors import JaxpopError
from jaxpop.model.expression import (
    BEFORE,
    ELEMENT,
    NAME,
    RESERVED,
    TIME,
    Call,
    Expression,
    call,
    draws_at_random,
    evaluate,
    names,
    parse,
)

_EXAMPLE = "Write a reaction as 'birth: N -> 2 N @ lam * N'."


_SCHEDULE_SLACK = 1e-4  # of a period, so that a last date of 0.3 is met by three steps of 0.1


class Reaction(NamedTuple):
    name: str
    reactants: dict[str, int]
    products: dict[str, int]
    rate: Expression

    def change(self, species: str) -> int:
        return self.products.get(species, 0) - self.reactants.get(species, 0)


class Intervention(NamedTuple):
    name: str
    condition: Expression
    assignments: dict[str, Expression]
    #: What stood inside each `before(...)`, by the name that the assignments read in its place.
    remembered: dict[str, Expression]

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.condition, *self.assignments.values(), *self.remembered.values()

    @property
    def is_random(self) -> bool:
        return any(map(draws_at_random, self.assignments.values()))


def _remembering(expression: Expression, remembered: dict[str, Expression]) -> Expression:
    """Return the expression with a name for each `before(...)`, whose contents go into
    `remembered`.
    """
    if not isinstance(expression, Call):
        return expression
    if expression.function == BEFORE:
        name = f"{BEFORE} {len(remembered)}"
        remembered[name] = expression.arguments[0]
        return name
    return call(expression.function, *(_remembering(a, remembered) for a in expression.arguments))


def of_the_present(text: str) -> Expression:
    """Parse a rate or a condition."""
    expression = parse(text)
    if draws_at_random(expression):
        raise JaxpopError("a random draw has a meaning only after an intervention's 'then'.")
    if _remembering(expression, {}) != expression:
        raise JaxpopError(f"{BEFORE}(...) has a meaning only after an intervention's 'then'.")
    return expression


def _species(name: str) -> str:
    if name in RESERVED:
        raise JaxpopError(f"{name!r} is a reserved word. Give the species another name.")
    return name


def _side(text: str) -> dict[str, int]:
    counts: dict[str, int] = {}
    if text.strip() in ("", "0", "∅"):
        return counts
    for term in text.split("+"):
        match = re.fullmatch(rf"(?:([1-9][0-9]{{0,5}})\s*\*?\s*)?({NAME})", term.strip())
        if not match:
            raise JaxpopError(
                f"cannot read {term.strip()!r} as a species. Write a name after an optional whole "
                "number, as in '2 N', or 0 for nothing."
            )
        counts[_species(match[2])] = counts.get(match[2], 0) + int(match[1] or 1)
    return counts


def _reaction(name: str, text: str) -> Reaction:
    scheme, at, rate_text = text.partition("@")
    if "<->" in scheme or "<=>" in scheme:
        raise JaxpopError("a reaction runs one way. Write each direction on its own line.")
    if re.match(r"d\w+ */ *dt", scheme):
        raise JaxpopError(
            "write each term of an equation as a reaction: '0 -> N @ r * N' for a gain, and "
            "'N -> 0 @ m * N' for a loss."
        )
    if scheme.count("->") != 1:
        raise JaxpopError(f"a reaction needs one '->'. {_EXAMPLE}")
    if not at or not rate_text.strip():
        raise JaxpopError(f"the rate is missing: put it after '@'. {_EXAMPLE}")
    reactants, products = map(_side, scheme.split("->"))
    rate = of_the_present(rate_text)
    ignored = [species for species in reactants if species not in names(rate)]
    if ignored:
        shown = rate_text.strip()
        terms = [f"({shown})" if re.search(r"[^eE][-+<>]", shown) else shown]
        for species in ignored:
            terms += [
                species,
                *(f"({species} - {k})" for k in range(1, min(reactants[species], 4))),
            ]
        missed = ignored[0]
        slips = [k for k in names(rate) if k.lower() == missed.lower() or missed in k]
        slip = "".join(
            f"Is {k!r} a slip? Write {missed} exactly, with * to multiply and ^ for a power. "
            for k in slips[:1]
        )
        raise JaxpopError(
            f"the rate ignores {' and '.join(ignored)}, which the reaction needs. {slip}"
            f"What follows '@' is the whole rate, so {'otherwise ' * bool(slip)}you probably mean "
            f"'@ {' * '.join(terms)}'. For a rate that really is constant while any are left, "
            f"multiply it by ({missed} > 0)."
        )
    if reactants == products:
        raise JaxpopError("both sides are the same, so the reaction changes nothing.")
    return Reaction(name, reactants, products, rate)


def _intervention(name: str, text: str) -> Intervention:
    parts = re.split(r"\bthen\b", text)
    # Split before each 'name =', so that commas inside min(a, b) stay with their expression.
    actions = re.split(rf"(?:^|,)\s*({ELEMENT}|{NAME})\s*=(?!=)", parts[-1])
    if len(parts) != 2 or len(actions) < 3 or actions[0].strip():
        raise JaxpopError("write an intervention as 'spray: when N > 250 then N = 0.1 * N'.")
    remembered: dict[str, Expression] = {}
    assignments = {
        _species(species.replace(" ", "")): _remembering(parse(value), remembered)
        for species, value in zip(actions[1::2], actions[2::2], strict=True)
    }
    if any(map(draws_at_random, remembered.values())):
        raise JaxpopError(f"{BEFORE}(...) cannot hold a random draw. Write the draw around it.")
    trigger = parts[0].strip()
    condition = _schedule(trigger) if trigger.startswith("every") else of_the_present(trigger[4:])
    return Intervention(name, condition, assignments, remembered)


def _schedule(text: str) -> Expression:
    """Write a condition that turns true at each of the dates in 'every 7 from 14 to 42'."""
    match = re.fullmatch(r"every\b(.+?)(?:\bfrom\b(.+?))?(?:\bto\b(.+))?", text)
    if not match:
        raise JaxpopError("write a schedule as 'spray: every 7 from 14 to 42 then N = 0'.")
    period = of_the_present(match[1])
    first, last = (None if part is None else of_the_present(part) for part in match.groups()[1:])
    with jax.ensure_compile_time_eval():
        is_backwards = not names(period) and not float(evaluate(period, {})) > 0
    if is_backwards:
        raise JaxpopError("the period after 'every' must be above zero.")
    first = period if first is None else first
    # All three tests read the same quotient, so that rounding cannot set them a moment apart.
    cycles = call("/", call("-", TIME, first), period)
    number = call("floor", cycles)
    condition = call("and", call(">=", number, 0.0), call("<", call("-", cycles, number), 0.5))
    if last is None:
        return condition
    n_cycles = call("+", call("/", call("-", last, first), period), _SCHEDULE_SLACK)
    return call("and", condition, call("<=", number, n_cycles))


def parse_line(line: str, default_name: str) -> Reaction | Intervention:
    label, colon, rest = line.partition(":")
    name, body = (label.strip(), rest.strip()) if colon else (default_name, line)
    if not re.fullmatch(r"\w[\w -]*", name):
        raise JaxpopError(f"cannot read {name!r} as a name before the colon. {_EXAMPLE}")
    is_intervention = re.match(r"when\b", body) or (re.match(r"every\b", body) and "->" not in body)
    return _intervention(name, body) if is_intervention else _reaction(name, body)
