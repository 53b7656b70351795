"""Units of time, and the words by which a column's name shows its own."""

import re

from jaxpop.data.names import unaccented

DAYS_IN = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}
CALENDAR_YEARS = (1600, 2200)
"""Numbers that all lie in this range are taken for years of the calendar."""
_WORDS = {
    "seconds": "seconds?|secs?",
    "minutes": "minutes?|mins?",
    "hours": "hours?|hrs?|h|stunden?|heures?|horas?",
    "days": "days?|doy|tage?|jours?|dias?|giorn[oi]|dag(?:en)?",
    "weeks": "weeks?|wks?|wochen?|semaines?|semanas?|settiman[ae]",
    "months": "months?|mon|mth|monate?|mois|mes(?:es?|i)?|maand(?:en)?",
    "years": "years?|yrs?|jahre?|annees?|anos?|ann[oi]|jaar",
}


def units_named(name: str) -> set[str]:
    """Return the units of time in a column's name, such as 'Days after sowing' or 'week3'."""
    words = re.findall("[a-z]+", unaccented(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))
    if words[-1:] == ["year"] and "of" in words:  # as in 'week of the year'
        words.pop()
    return {
        unit
        for unit, spellings in _WORDS.items()
        if any(re.fullmatch(spellings, word) for word in words)
    }
