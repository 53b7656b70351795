"""What a fit warned of: the codes, and their words by topic."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxpop.core.cautions import Caution
from jaxpop.core.codes import MODEL, SAMPLER, Code


class Warnings(dict[str, list[str]]):
    """The words of each topic's warnings, for the reader at hand. `cautions` holds their codes."""

    def __init__(self, cautions: Iterable[Caution] = (), topics: Iterable[str] = (SAMPLER, MODEL)):
        """Word the cautions. The `topics` are listed even if they have no warning."""
        super().__init__({topic: [] for topic in topics})
        given = list(cautions)
        for caution in given:
            self.setdefault(caution.topic, []).append(str(caution))
        self.cautions = tuple(each for topic in self for each in given if each.topic == topic)

    @classmethod
    def of_words(cls, words: Mapping[str, Sequence[str]]) -> "Warnings":
        """Take warnings that have no codes, such as those of a user's own sampler."""
        pairs = ((topic, text) for topic, texts in words.items() for text in texts)
        return cls([Code.AS_WRITTEN(topic=topic, text=text) for topic, text in pairs], words)

    def on(self, *topics: str) -> list[Caution]:
        return [caution for caution in self.cautions if caution.topic in topics]

    def has(self, code: Code) -> bool:
        return any(caution.code is code for caution in self.cautions)

    def to_record(self) -> list[dict[str, Any]]:
        """Return the codes as plain data, in the order of the words."""
        return list(map(_to_record, self.cautions))

    @classmethod
    def from_record(
        cls, words: Mapping[str, Sequence[str]], records: Sequence[Mapping[str, Any]] | None
    ) -> "Warnings":
        """Rebuild those of a saved fit. Where a code is missing or unknown, its words stand."""
        written = cls.of_words(words).cautions
        if records is None:
            return cls(map(_with_implied_code, written), words)
        return cls(map(_recognised, written, records), words)


def _to_record(caution: Caution) -> dict[str, Any]:
    figures = {
        name: _to_record(figure) if isinstance(figure, Caution) else figure
        for name, figure in caution.figures.items()
    }
    return {"code": caution.code.name, "figures": figures}


def _from_record(record: Mapping[str, Any]) -> Caution:
    figures = {
        name: _from_record(figure) if isinstance(figure, dict) else figure
        for name, figure in record["figures"].items()
    }
    return Code[record["code"]](**figures)


def _recognised(written: Caution, record: Mapping[str, Any]) -> Caution:
    try:
        caution = _from_record(record)
        str(caution)
    except (KeyError, ValueError, TypeError):
        return written
    return caution if caution.topic == written.topic else written


def _with_implied_code(written: Caution) -> Caution:
    """Recognise the one warning that code must know of.

    A file without codes shows that its run was interrupted only by these words.
    """
    opening, text = "The run was interrupted", written.figures["text"]
    if written.topic == SAMPLER and text.startswith(opening):
        return Code.INTERRUPTED(detail=text.removeprefix(opening))
    return written
