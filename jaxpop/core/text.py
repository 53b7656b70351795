"""The one place where a user's bytes become text."""

import re

import chardet

from jaxpop.core.errors import JaxpopError

_UNICODE = (
    "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le",
    "utf-32-be",
)  # fmt: skip
#: The code pages, each with its prior odds. A table has few words, and without the odds one small
#: Western table in ten is taken for another script. It has too few to tell two Latin code pages
#: apart, so only the commonest is here.
_ODDS = {
    "cp1252": 10,
    "cp1251": 1, "koi8-r": 1, "cp866": 1, "cp1253": 1, "cp1255": 1, "cp1256": 1, "cp874": 1,
    "cp932": 1, "gb18030": 1, "cp949": 1, "big5hkscs": 1,
    "euc_jis_2004": 1.3,  # the detector expects kana, which names of places and plots often lack
}  # fmt: skip
_WORD_BEYOND_ASCII = re.compile(rb"(?<![^\s,;])[^\s,;\x80-\xff]*+[\x80-\xff][^\s,;]*")


def _vocabulary(raw: bytes) -> bytes:
    """Return each word that is not ASCII, once.

    The detector knows prose. A table's numbers and its one label on every row mislead it. Text in
    UTF-16 or UTF-32, which has zero bytes, cannot be cut into words.
    """
    if raw.isascii() or 0 in raw:
        return raw
    return b" ".join(dict.fromkeys(_WORD_BEYOND_ASCII.findall(raw)))


def decoded(raw: bytes, source: str, encoding: str | None = None) -> tuple[str, str | None]:
    """Return a file's text, with the name of its code page if that had to be guessed."""
    name = encoding
    if name is None:
        candidates = chardet.detect_all(
            _vocabulary(raw),
            ignore_threshold=True,
            max_bytes=len(raw) + 1,
            include_encodings=[*_UNICODE, *_ODDS],
            compat_names=False,
        )
        found = max(candidates, key=lambda c: c["confidence"] * _ODDS.get(c["encoding"] or "", 1))
        name = found["encoding"] or "utf-8"  # whose failure, or zero bytes, then name the cause
    try:
        text = raw.decode(name).lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise JaxpopError(
                f"{source} is not text in {encoding!r}. Set encoding (--encoding)."
            ) from error
        raise JaxpopError(
            f"{source} is not plain text in any known encoding. Save it as UTF-8."
        ) from error
    return text, None if encoding or name in _UNICODE else name
