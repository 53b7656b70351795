"""The one place where a user's bytes become text."""

import chardet

from jaxpop.core.errors import JaxpopError

#: A table has too few words to tell these from Western text: "20 °C" is also valid Korean.
_CONFUSABLE = ("cp949", "euc-kr", "big5", "cp874", "tis-620")


def decoded(raw: bytes, source: str, encoding: str | None = None) -> tuple[str, str | None]:
    """Return a file's text, with the name of its code page if that had to be guessed."""
    name = (
        encoding
        or chardet.detect(
            raw,
            max_bytes=max(len(raw), 1),
            encoding_era=chardet.EncodingEra.MODERN_WEB,
            exclude_encodings=_CONFUSABLE,
            compat_names=False,
        )["encoding"]
    )
    try:
        text = raw.decode(name or "utf-8").lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise JaxpopError(
                f"{source} is not text in {encoding!r}. Set encoding (--encoding)."
            ) from error
        raise JaxpopError(
            f"{source} is not plain text in any known encoding. Save it as UTF-8."
        ) from error
    is_a_guess = not encoding and not (name or "utf").startswith(("utf", "ascii"))
    return text, name if is_a_guess else None
