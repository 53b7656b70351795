"""The approximate likelihood of a stochastic network, by a Gaussian filter on its moments."""

import dataclasses
from typing import Any

import jax

from jaxpop.core.errors import JaxpopError
from jaxpop.data.counts import Counts
from jaxpop.likelihoods.gaussian.kernel import gaussian_pass
from jaxpop.likelihoods.gaussian.signs import read_signs
from jaxpop.likelihoods.integrated import IntegratedLikelihood, Noise
from jaxpop.likelihoods.interface import Details, Signs
from jaxpop.likelihoods.kind import LikelihoodKind
from jaxpop.model.model import Model
from jaxpop.model.process import Params
from jaxpop.processes.moments import solved_process
from jaxpop.steps.form import is_in_steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure(IntegratedLikelihood):
    """Every hidden state is integrated out, whichever process the network was written with."""

    name = "closure"
    has_signs = True
    check_name = "closure_check"

    @classmethod
    def suits(cls, model: Model, data: Counts) -> bool:
        return not (model.traits.deterministic or is_in_steps(model))

    @classmethod
    def require(cls, model: Model) -> None:
        solved_process(model, "A likelihood without simulation")
        for name in model.traits.without_moments:
            raise JaxpopError(
                f"A moment closure cannot score the joint law of {name!r}: it takes only "
                "Multinomial and MultivariateNormal. Use jp.fit or jp.pmmh."
            )

    @property
    def kind(self) -> LikelihoodKind:
        # A count without error gets a Normal density here, which can exceed 1 where events are few.
        densities = self.variables_of("normal", "lognormal", "exact", "mass")
        return LikelihoodKind(self.name, "approximate", densities, differentiable=True)

    @property
    def title(self) -> str:
        return "a moment closure"

    def signs(self, params: Params, details: Details) -> Signs:
        return read_signs(self, params, details)

    @property
    def takes_steps(self) -> bool:
        return True

    @property
    def n_equations(self) -> int:
        n_species = len(self.model.initial)
        return n_species * (n_species + 3) // 2

    def run(self, p: Params, noise: Noise) -> tuple[Details, Any]:
        filtered = gaussian_pass(self.model, p, self.series, self.steps, self.is_implicit)
        return Details(*filtered), 0.0
