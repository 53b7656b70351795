"""The names of the months in the languages of western Europe."""

import functools

from jaxpop.data.names import unaccented

ENGLISH = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_OTHERS = (
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janner feber mrz apr mai jun jul aug sep okt nov dez",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januar februar marts april maj juni juli augusti september oktober november desember",
    "jan feb mrt apr mei jun jul aug sep okt nov dec",
)


@functools.lru_cache(maxsize=1000)
def in_english(word: str) -> str:
    """The month whose name starts with `word`, if there is just one, or else `word` itself."""
    start = unaccented(word).removesuffix(".")
    months = {
        english
        for names in (ENGLISH, *map(str.split, _OTHERS))
        for english, name in zip(ENGLISH, names, strict=True)
        if name.startswith(start)
    }
    return months.pop() if len(months) == 1 and len(start) >= 3 else word
