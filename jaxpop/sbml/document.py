"""Opening a file, and refusing the features that no Network has."""

import os
from typing import Any

from jaxpop.core.errors import JaxpopError

_PACKAGES = ("comp", "multi", "qual", "arrays", "distrib", "spatial", "dyn")


def refusal(feature: str, remedy: str = "Remove it, or write a jp.Simulator.") -> JaxpopError:
    return JaxpopError(f"The SBML model has {feature}, which jaxpop cannot represent. {remedy}")


def open_document(libsbml: Any, path: str | os.PathLike) -> Any:
    """Open an SBML document.

    The caller must keep the document for as long as it uses any part of it.
    """
    document = libsbml.readSBMLFromFile(os.fspath(path))
    errors = [document.getError(k) for k in range(document.getNumErrors())]
    for error in [each for each in errors if each.getSeverity() >= libsbml.LIBSBML_SEV_ERROR][:1]:
        raise JaxpopError(
            f"{path}, line {error.getLine()}: not readable SBML. {error.getShortMessage()}."
        )
    model = document.getModel()
    if model is None:
        raise JaxpopError(f"{path} holds no SBML model.")
    for plugin in (document.getPlugin(k) for k in range(document.getNumPlugins())):
        if plugin.getPackageName() in _PACKAGES:
            raise refusal(f"the package {plugin.getPackageName()!r}")
    rules = model.getListOfRules()
    features = {
        "a constraint": model.getNumConstraints(),
        "a rate rule": any(rule.isRate() for rule in rules),
        "an algebraic rule": any(rule.isAlgebraic() for rule in rules),
        "a conversion factor": any(
            each.isSetConversionFactor() for each in [model, *model.getListOfSpecies()]
        ),
    }
    for feature in filter(features.get, features):
        raise refusal(feature)
    return document
