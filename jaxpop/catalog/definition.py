"""A catalog model, written once in the language of model files.

`jp.catalog` builds its Python models from these definitions. The command line adds priors to the
same ones, and prints or fits the whole file.
"""

import dataclasses
import functools
import json
import re
from collections.abc import Mapping
from typing import Any

from jaxpop.model.model import Model
from jaxpop.modelfile.read import model_of_text
from jaxpop.priors.describe import describe


@dataclasses.dataclass(frozen=True)
class Definition:
    """All of a model file but its priors.

    Attributes:
        parts: the file's settings and sections, as TOML would give them.
        meanings: words for every parameter, and for any state. Names that no formula of this
            model reads are left out of its file, so related models can share one table.
    """

    parts: Mapping[str, Any]
    meanings: Mapping[str, str]

    @property
    def parameters(self) -> list[str]:
        """Build the names that need a prior, in the order of `meanings`."""
        formulas = [str(self.parts.get("reactions", ""))]
        for section in ("step", "initial", "observe"):
            formulas += map(str, self.parts.get(section, {}).values())
        read = set(re.findall(r"\w+", " ".join(formulas)))
        return [name for name in self.meanings if name in read - self.parts["initial"].keys()]

    def replace(self, **parts: Any) -> "Definition":
        """Return a copy with some settings or sections added or changed."""
        return Definition({**self.parts, **parts}, self.meanings)

    def text(self, priors: Mapping[str, Any]) -> str:
        """Write the model file. Priors for parameters that this model lacks are left out."""
        names = self.parameters
        own_priors = {name: prior for name, prior in priors.items() if name in names}
        described = [
            name for name in [*self.parts["initial"], *own_priors] if name in self.meanings
        ]
        sections = {name: part for name, part in self.parts.items() if isinstance(part, dict)}
        settings = {name: part for name, part in self.parts.items() if name not in sections}
        sections["priors"] = own_priors
        sections["meanings"] = {name: self.meanings[name] for name in described}

        reactions = settings.pop("reactions", None)
        lines = [_line(name, value) for name, value in settings.items()]
        if reactions:
            lines += ['reactions = """', *reactions, '"""']
        for heading, section in sections.items():
            lines += ["", f"[{heading}]", *(_line(name, value) for name, value in section.items())]
        return "\n".join(lines) + "\n"

    def model(self) -> Model:
        """Build the model. Equal definitions give the same one, which then compiles only once."""
        return _without_priors(self.text(dict.fromkeys(self.parameters, 1.0)))


def _line(name: str, value: Any) -> str:
    """Write one assignment. JSON spells texts, numbers and lists as TOML does."""
    return f"{name} = {json.dumps(describe(value))}"


@functools.lru_cache
def _without_priors(text: str) -> Model:
    """Read a file whose priors are placeholders. No fit may carry it as if they were real."""
    model, _ = model_of_text(text, "The catalog's model")
    return model.replace(source=None)
