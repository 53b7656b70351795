"""The names of the months in the languages of western Europe."""

import functools

from jaxpop.data.names import unaccented

ENGLISH = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_LOCALES = ("en", "de", "de_AT", "fr", "es", "pt", "it", "nl", "da", "sv", "nb")
#: Excel writes March as "Mrz" in German, and Austrians say "Feber". Babel lists neither.
_UNLISTED = {"mrz": "march", "feber": "february"}


@functools.cache
def _translations() -> dict[str, str]:
    from babel.dates import get_month_names  # which a file with no such words need not load

    names = dict(_UNLISTED)
    for locale in _LOCALES:
        for width in ("wide", "abbreviated"):
            for number, name in get_month_names(width, locale=locale).items():
                names[unaccented(name).removesuffix(".")] = ENGLISH[number - 1]
    return names


@functools.lru_cache(maxsize=1000)
def in_english(word: str) -> str:
    """Return the month whose name starts with `word`, if there is just one, or else `word`."""
    start = unaccented(word).removesuffix(".")
    months = {english for name, english in _translations().items() if name.startswith(start)}
    return months.pop() if len(months) == 1 and len(start) >= 3 else word
