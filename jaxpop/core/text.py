"""The one place where a user's bytes become text."""

import chardet

from jaxpop.core.errors import JaxpopError

_UNICODE = (
    "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le",
    "utf-32-be",
)  # fmt: skip
#: One for each script. A table has too few words to tell two Latin ones apart: with the Central
#: European one as well, a fifth of Western labels are misread.
_CODE_PAGES = ("cp1252", "cp1251", "cp1253", "cp932", "gb18030", "euc_kr")


def decoded(raw: bytes, source: str, encoding: str | None = None) -> tuple[str, str | None]:
    """Return a file's text, with the name of its code page if that had to be guessed."""
    name = encoding
    if name is None:
        choices = _UNICODE + _CODE_PAGES
        found = chardet.detect(
            raw, max_bytes=len(raw) + 1, include_encodings=choices, compat_names=False
        )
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
