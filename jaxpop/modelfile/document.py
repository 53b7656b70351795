"""A TOML document that knows the line of each key, so that every error can give one."""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from jaxpop.core.errors import JaxpopError, suggestion
from jaxpop.core.text import decoded

MAX_CHARACTERS = 64_000
MAX_NESTING = 8

Keys = tuple[str, ...]

# The closing quotes are optional, so that an unclosed string is passed over only once.
_STRING = (
    r'"""(?:[^\\"]|\\.|"(?!""))*+(?:"{3,5})?'
    r"|'''(?:[^']|'(?!''))*+(?:'{3,5})?"
    r'|"(?:[^\\"\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
)
_TOKEN = re.compile(rf"{_STRING}|#[^\n]*|[\[\]{{}}\n]", re.DOTALL)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")
_FIXES = {
    "Invalid value": 'Put words and formulas in straight quotes, as in r = "LogNormal(0, 1)".',
    "Expected newline": 'Put a formula in quotes, as in N = "2 * n0", and write 0.5, not 0,5.',
    "Cannot overwrite": "Give each name only once.",
    "Cannot declare": "Give each [section] only once.",
    "Unterminated": "Close the quotes.",
    "Illegal character": 'Close the quotes. Text of several lines goes between """ and """.',
    "Unescaped": "Remove the backslash, or put the text in single quotes.",
}
_SLIPS = {
    r"^[^=]*(<-|~)": 'Write = after the name, and a formula in quotes: r = "LogNormal(0, 1)".',
    r"=\s*-?\.\d": "Write a zero before the point, as in 0.5.",
    "[\u00a0\u202f\u200b]": "The line holds a space that is not a plain one. Type it again.",
}
_GENERAL_FIX = (
    'Each line is name = value, or a [section]. Reactions go between reactions = """ and """, and '
    "a name with spaces or accents goes in quotes."
)


class PlacedError(JaxpopError):
    """An error that already says where in the file it lies."""


def read_text(path: str | os.PathLike) -> str:
    """Return the text of a TOML file. No more of it is read than could be accepted."""
    if not isinstance(path, str | os.PathLike):
        raise JaxpopError(f"A model is read from a file's path, not {type(path).__name__}.")
    try:
        with open(path, "rb") as file:
            raw = file.read(4 * MAX_CHARACTERS + 4)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise JaxpopError(
            f"Cannot open {str(path)[:200]}: {cause}. Check the name and the folder."
        ) from error
    _require_small(len(raw) // 4, str(path))  # a character takes four bytes at most
    return decoded(raw, str(path))[0]


def _require_small(n_characters: int, name: str) -> None:
    if n_characters > MAX_CHARACTERS:
        raise JaxpopError(
            f"{name} has over {MAX_CHARACTERS:,} characters, the limit for a model file. Check "
            "that it is the model and not the counts, or write so large a model in Python."
        )


class Document:
    """`values` holds what the text says. A value's *keys* lead to it, as ("priors", "r") do."""

    def __init__(self, text: str, name: str) -> None:
        _require_small(len(text), name)
        self.text, self.name = re.sub(r"\r\n?", "\n", text), name
        statements = list(self._statements())
        try:
            self.values = tomllib.loads(self.text)
        except ValueError as error:
            raise self._syntax_error(str(error), statements) from None
        self._statement_of: dict[Keys, tuple[int, str]] = {}
        section: Keys = ()
        for line, statement in statements:
            is_heading = statement.lstrip().startswith("[")
            values = tomllib.loads(statement)
            if _holds_huge_integer(values):
                raise self.error_at(line, "a whole number is too large. Write it as in 1e20.")
            found = list(_all_keys(values, () if is_heading else section))
            section = found[-1] if is_heading else section
            for keys in found:
                self._statement_of.setdefault(keys, (line, statement))

    def _statements(self) -> Iterator[tuple[int, str]]:
        """Yield each heading or assignment with its first line.

        Deep nesting is refused on the way.
        """
        text, depth, start, line = self.text + "\n", 0, 0, 1
        for token in _TOKEN.finditer(text):
            depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
            if depth > MAX_NESTING:
                raise self._too_deep(line)
            if (token[0] == "\n" and depth <= 0) or token.end() == len(text):
                statement = text[start : token.end()]
                if _DEEP_KEY.search(_TOKEN.sub("x", statement)):
                    raise self._too_deep(line)
                yield line, statement
                depth, start, line = 0, token.end(), line + statement.count("\n")

    def _too_deep(self, line: int) -> PlacedError:
        return self.error_at(
            line, f"brackets or dotted names nest over {MAX_NESTING} deep. Flatten them."
        )

    def _syntax_error(self, message: str, statements: list[tuple[int, str]]) -> PlacedError:
        problem, _, place = message.partition(" (at ")
        stated = re.match(r"line (\d+)", place)
        fix = next((fix for start, fix in _FIXES.items() if start in problem), _GENERAL_FIX)
        line = int(stated[1]) if stated else statements[-1][0]
        written = (self.text + "\n").split("\n")[line - 1]
        fix = next((fix for slip, fix in _SLIPS.items() if re.search(slip, written)), fix)
        return self.error_at(line, f"this is not TOML ({problem[:80]}). {fix}")

    def error_at(self, line: int, problem: str) -> PlacedError:
        return PlacedError(f"{self.name}, line {line}: {problem}")

    def line(self, keys: Keys) -> int:
        """Return the line of a key or, if the file lacks it, of its section."""
        while keys and keys not in self._statement_of:
            keys = keys[:-1]
        return self._statement_of[keys][0] if keys else 1

    def line_within(self, keys: Keys, number: int) -> int:
        """Return the line of one of the lines of a text, which are counted from 1 at the first that
        is filled.
        """
        line, statement = self._statement_of[keys]
        opening = re.search(r"""(?:\"{3}|'{3})(\n*)""", statement)
        return line + len(opening[1]) + number - 1 if opening else line

    def error(self, keys: Keys, problem: str) -> PlacedError:
        return self.error_at(self.line(keys), problem)

    @contextlib.contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Give any error the line of these keys."""
        try:
            yield
        except PlacedError:
            raise
        except JaxpopError as error:
            raise self.error(keys, str(error)) from None

    def get(self, keys: Keys, kinds: Any, wanted: str, default: Any = None) -> Any:
        """Return a value, which must be of these `kinds`. `wanted` describes them."""
        value: Any = self.values
        for key in keys:
            if key not in value:
                return default
            value = value[key]
        if not isinstance(value, kinds) or isinstance(value, bool):
            raise self.error(keys, f"{keys[-1]} must be {wanted}.")
        return value

    def section(self, name: str) -> dict[str, Any]:
        return self.get((name,), dict, f"a section: [{name}], then a line for each name", {})

    def require_known(self, keys: Keys, known: Any, what: str) -> None:
        for key in self.get(keys, dict, "a table", {}):
            if key not in known:
                problem = f"{key[:60]!r} is not {what}. {suggestion(key[:60], known)}"
                raise self.error((*keys, key), problem)


def _holds_huge_integer(value: Any) -> bool:
    """Say whether a value holds too large an integer.

    TOML allows 64 bits, but Python's reader takes any number.
    """
    if isinstance(value, dict | list):
        return any(map(_holds_huge_integer, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int) and abs(value) >= 2**63


def _all_keys(table: Mapping[str, Any], section: Keys) -> Iterator[Keys]:
    for key, value in table.items():
        yield (*section, key)
        if isinstance(value, Mapping):
            yield from _all_keys(value, (*section, key))
