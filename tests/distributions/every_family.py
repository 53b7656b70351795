"""Each of NumPyro's laws of one number as a function of a population `n`, beside SciPy's."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms
from scipy import special, stats

import jaxpop as jp


@dataclasses.dataclass
class Exact:
    """A law in float64. At an atom, `score` is the log of a mass."""

    score: Callable
    cdf: Callable


def exact(law):
    if isinstance(law, Exact):
        return law
    return Exact(law.logpmf if hasattr(law, "logpmf") else law.logpdf, law.cdf)


def point(at):
    return Exact(lambda x: np.where(x == at, 0, -np.inf), lambda x: 1.0 * (x >= at))


def mixed(weights, *laws):
    pairs = list(zip(weights, map(exact, laws), strict=True))
    return Exact(
        lambda x: special.logsumexp([np.log(w) + law.score(x) for w, law in pairs], axis=0),
        lambda x: sum(w * law.cdf(x) for w, law in pairs),
    )


def with_atom(gate, law):
    both = mixed([gate, 1 - gate], point(0), law)
    return Exact(lambda x: np.where(x == 0, np.log(gate), both.score(x)), both.cdf)


def cut(law, low=-np.inf, high=np.inf):
    kept = law.sf(low) - law.sf(high)
    return Exact(
        lambda x: np.where((x >= low) & (x <= high), exact(law).score(x) - np.log(kept), -np.inf),
        lambda x: np.clip((law.sf(low) - law.sf(x)) / kept, 0, 1),
    )


def hurdle(gate, counts):
    return with_atom(gate, cut(counts, 0.5))


def classes(chances):
    return stats.rv_discrete(values=(np.arange(len(chances)), chances))


def softmax(*logits):
    return classes(special.softmax(logits))


def counts(mean, size):
    return stats.nbinom(size, size / (size + mean))


def through(law, inverse, slope):
    """The law of y, where the rising function `inverse(y)` follows `law`."""

    def score(y):
        found = law.logpdf(inverse(y)) + np.log(slope(y))
        return np.where(np.isnan(found), -np.inf, found)

    return Exact(score, lambda y: law.cdf(inverse(y)))


def logit_of(law):
    return through(law, lambda y: special.logit(np.clip(y, 0, 1)), lambda y: 1 / (y * (1 - y)))


def censored(law, tail):
    return Exact(getattr(law, tail), law.cdf)


def rounded(law):
    def score(y):
        below, above = law.cdf(y + 0.5) - law.cdf(y - 0.5), law.sf(y - 0.5) - law.sf(y + 0.5)
        chance = np.where(y < law.median(), below, above)
        return np.where(y % 1 == 0, np.log(chance), -np.inf)

    return Exact(score, lambda y: law.cdf(np.floor(y) + 0.5))


def chances(*values):
    return jnp.stack(jnp.broadcast_arrays(*values))


def transformed(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


def two_parts(first, second, **options):
    return dist.MixtureGeneral(dist.Categorical(jnp.array([0.3, 0.7])), [first, second], **options)


INVALID = "invalid"
NO_WAY_OVER = "a hurdle with no count beyond it"


@dataclasses.dataclass
class Family:
    law: Callable
    reference: Callable
    #: "density", "mass", or "both" for a law with an atom or a censored tail.
    kind: str = "density"
    #: The law at n = 0, if `reference` cannot give it.
    extinct: object = None
    #: A population that makes an argument invalid.
    bad: float = -3.0
    #: A population at which careless float32 has no digits left.
    large: float | None = 1e6


def mass(law, reference, **options):
    return Family(law, reference, "mass", **options)


ZERO = {"extinct": point(0)}
ANY_SIGN = {"bad": np.nan}

CONTINUOUS = {
    "AsymmetricLaplace": Family(
        lambda n: dist.AsymmetricLaplace(n, n, 2.0),
        lambda n: stats.laplace_asymmetric(2, n, n),
        **ZERO,
    ),
    "AsymmetricLaplaceQuantile": Family(
        lambda n: dist.AsymmetricLaplaceQuantile(n, n, 0.2),
        lambda n: stats.laplace_asymmetric(0.5, n, n / 0.4),
        **ZERO,
    ),
    "Beta": Family(lambda n: dist.Beta(n, 2 * n + 1), lambda n: stats.beta(n, 2 * n + 1), **ZERO),
    "BetaProportion": Family(
        lambda n: dist.BetaProportion(n / (2 * n + 4), 2 * n + 4),
        lambda n: stats.beta(n, n + 4),
        **ZERO,
    ),
    "Cauchy": Family(lambda n: dist.Cauchy(n, n), lambda n: stats.cauchy(n, n), **ZERO),
    "Chi2": Family(dist.Chi2, stats.chi2, **ZERO),
    "Dagum": Family(lambda n: dist.Dagum(2.0, 9.0, n), lambda n: stats.burr(9, 2, 0, n), **ZERO),
    "DoublyTruncatedPowerLaw": Family(
        lambda n: dist.DoublyTruncatedPowerLaw(-2.5, n, 4 * n),
        lambda n: stats.truncpareto(1.5, 4, 0, n),
        **ZERO,
    ),
    "Exponential": Family(lambda n: dist.Exponential(1 / n), lambda n: stats.expon(0, n), **ZERO),
    "Gamma": Family(lambda n: dist.Gamma(n, 2.0), lambda n: stats.gamma(n, 0, 0.5), **ZERO),
    "Gamma by its mean": Family(
        lambda n: dist.Gamma(0.7, 0.7 / n), lambda n: stats.gamma(0.7, 0, n / 0.7), **ZERO
    ),
    "Gompertz": Family(
        lambda n: dist.Gompertz(0.5, 1 / n), lambda n: stats.gompertz(0.5, 0, n), **ZERO
    ),
    "Gumbel": Family(lambda n: dist.Gumbel(n, n), lambda n: stats.gumbel_r(n, n), **ZERO),
    "HalfCauchy": Family(dist.HalfCauchy, lambda n: stats.halfcauchy(0, n), **ZERO),
    "HalfNormal": Family(dist.HalfNormal, lambda n: stats.halfnorm(0, n), **ZERO),
    "InverseGamma": Family(
        lambda n: dist.InverseGamma(n + 4, n), lambda n: stats.invgamma(n + 4, 0, n), **ZERO
    ),
    "Kumaraswamy": Family(
        lambda n: dist.Kumaraswamy(n, 3.0),
        lambda n: through(
            stats.beta(1, 3), lambda y: np.sign(y) * np.abs(y) ** n, lambda y: n * y ** (n - 1)
        ),
        large=None,
        **ZERO,
    ),
    "Laplace": Family(lambda n: dist.Laplace(n, n), lambda n: stats.laplace(n, n), **ZERO),
    "Levy": Family(lambda n: dist.Levy(n, n), lambda n: stats.levy(n, n), **ZERO),
    "LogNormal": Family(
        lambda n: dist.LogNormal(jnp.log(n), 0.3), lambda n: stats.lognorm(0.3, 0, n), **ZERO
    ),
    "LogUniform": Family(
        lambda n: dist.LogUniform(n, 5 * n), lambda n: stats.loguniform(n, 5 * n), **ZERO
    ),
    "Logistic": Family(lambda n: dist.Logistic(n, n), lambda n: stats.logistic(n, n), **ZERO),
    "LowerTruncatedPowerLaw": Family(
        lambda n: dist.LowerTruncatedPowerLaw(-3.0, n), lambda n: stats.pareto(2, 0, n), **ZERO
    ),
    "Normal": Family(
        lambda n: dist.Normal(n, jnp.sqrt(n)), lambda n: stats.norm(n, n**0.5), **ZERO
    ),
    "Pareto": Family(lambda n: dist.Pareto(n, 9.0), lambda n: stats.pareto(9, 0, n), **ZERO),
    "RelaxedBernoulliLogits": Family(
        lambda n: dist.RelaxedBernoulliLogits(2.0, jnp.log(n)),
        lambda n: logit_of(stats.logistic(np.log(n) / 2, 0.5)),
        large=None,
        **ZERO,
    ),
    "SoftLaplace": Family(
        lambda n: dist.SoftLaplace(n, n), lambda n: stats.hypsecant(n, n), **ZERO
    ),
    "StudentT": Family(
        lambda n: dist.StudentT(n + 4, n, n), lambda n: stats.t(n + 4, n, n), **ZERO
    ),
    "Uniform": Family(lambda n: dist.Uniform(n, 3 * n), lambda n: stats.uniform(n, 2 * n), **ZERO),
    "VonMises": Family(
        lambda n: dist.VonMises(0.0, n),
        lambda n: cut(stats.vonmises(n), -np.pi, np.pi),
        extinct=INVALID,
    ),
    "Weibull": Family(
        lambda n: dist.Weibull(n, 1.5), lambda n: stats.weibull_min(1.5, 0, n), **ZERO
    ),
}

DISCRETE = {
    "BernoulliLogits": mass(
        lambda n: dist.BernoulliLogits(jnp.log(n)), lambda n: stats.bernoulli(n / (n + 1))
    ),
    "BernoulliProbs": mass(
        lambda n: dist.BernoulliProbs(n / (n + 9)),
        lambda n: stats.bernoulli(n / (n + 9)),
        large=None,
    ),
    "BetaBinomial": mass(
        lambda n: dist.BetaBinomial(4.0, 2.0, n), lambda n: stats.betabinom(int(n), 4, 2), large=1e4
    ),
    "BetaNegativeBinomial": mass(
        lambda n: dist.BetaNegativeBinomial(3.0, 9.0, n),
        lambda n: stats.betanbinom(int(n), 9, 3),
        large=1e3,
        **ZERO,
    ),
    "BinomialLogits": mass(
        lambda n: dist.BinomialLogits(1.0, n), lambda n: stats.binom(int(n), special.expit(1))
    ),
    "BinomialProbs": mass(
        lambda n: dist.BinomialProbs(0.25, n), lambda n: stats.binom(int(n), 0.25)
    ),
    "CategoricalLogits": mass(
        lambda n: dist.CategoricalLogits(chances(0.0, 1.0, jnp.log(n))),
        lambda n: softmax(0, 1, np.log(n)),
    ),
    "CategoricalProbs": mass(
        lambda n: dist.CategoricalProbs(chances(1.0, 4.0, n) / (n + 5)),
        lambda n: classes(np.array([1, 4, n]) / (n + 5)),
    ),
    "Delta": mass(lambda n: dist.Delta(n), point, **ANY_SIGN),
    "DiscreteUniform": mass(
        lambda n: dist.DiscreteUniform(0, n), lambda n: stats.randint(0, n + 1)
    ),
    "GammaPoisson": mass(lambda n: dist.GammaPoisson(n, 0.5), lambda n: counts(2 * n, n), **ZERO),
    "GeometricLogits": mass(
        lambda n: dist.GeometricLogits(-jnp.log(n)), lambda n: counts(n, 1), **ZERO
    ),
    "GeometricProbs": mass(
        lambda n: dist.GeometricProbs(1 / (1 + n)), lambda n: counts(n, 1), **ZERO
    ),
    "NegativeBinomial2": mass(
        lambda n: dist.NegativeBinomial2(n, 3.0), lambda n: counts(n, 3), **ZERO
    ),
    "NegativeBinomialLogits": mass(
        lambda n: dist.NegativeBinomialLogits(3.0, jnp.log(n / 3)), lambda n: counts(n, 3), **ZERO
    ),
    "NegativeBinomialProbs": mass(
        lambda n: dist.NegativeBinomialProbs(n, 0.5), lambda n: counts(n, n), **ZERO
    ),
    "OrderedLogistic": mass(
        lambda n: dist.OrderedLogistic(jnp.log(n), jnp.arange(3.0)),
        lambda n: classes(np.diff([0, *special.expit(np.arange(3) - np.log(n)), 1])),
    ),
    "Poisson": mass(dist.Poisson, stats.poisson),
    "Poisson, sparse": mass(lambda n: dist.Poisson(n, is_sparse=True), stats.poisson),
}

WRAPPED = {
    "Expanded and Independent": mass(
        lambda n: dist.Independent(dist.ExpandedDistribution(dist.Poisson(n)), 0), stats.poisson
    ),
    "Folded": Family(
        lambda n: dist.FoldedDistribution(dist.Normal(n, n)),
        lambda n: stats.foldnorm(1, 0, n),
        **ZERO,
    ),
    "Folded, bounded": Family(
        lambda n: dist.FoldedDistribution(dist.Uniform(-3 * n, -n)),
        lambda n: stats.uniform(n, 2 * n),
        **ZERO,
    ),
    "HurdleGamma": Family(
        lambda n: dist.HurdleGamma(0.2, 3.0, 3 / n),
        lambda n: with_atom(0.2, stats.gamma(3, 0, n / 3)),
        "both",
        **ZERO,
    ),
    "HurdleLogNormal": Family(
        lambda n: dist.HurdleLogNormal(0.2, jnp.log(n), 0.3),
        lambda n: with_atom(0.2, stats.lognorm(0.3, 0, n)),
        "both",
        **ZERO,
    ),
    "HurdleLogits": mass(
        lambda n: dist.HurdleLogits(dist.Binomial(n, 0.125), 0.0),
        lambda n: hurdle(0.5, stats.binom(int(n), 0.125)),
        extinct=NO_WAY_OVER,
    ),
    "HurdleNegativeBinomial2": mass(
        lambda n: dist.HurdleNegativeBinomial2(0.2, n, 0.5),
        lambda n: hurdle(0.2, counts(n, 0.5)),
        extinct=NO_WAY_OVER,
    ),
    "HurdlePoisson": mass(
        lambda n: dist.HurdlePoisson(0.2, n / 4),
        lambda n: hurdle(0.2, stats.poisson(n / 4)),
        extinct=NO_WAY_OVER,
    ),
    "HurdlePoisson, shut when extinct": mass(
        lambda n: dist.HurdlePoisson(jnp.where(n == 0, 1, 0.2), n / 2**30),
        lambda n: hurdle(0.2, stats.poisson(n / 2**30)),
        **ZERO,
    ),
    "HurdleProbs": mass(
        lambda n: dist.HurdleProbs(dist.GeometricProbs(1 / (1 + n)), 0.2),
        lambda n: hurdle(0.2, counts(n, 1)),
        extinct=NO_WAY_OVER,
    ),
    "HurdleProbs, by redrawing": mass(
        lambda n: dist.HurdleProbs(dist.DiscreteUniform(0, n), 0.2),
        lambda n: hurdle(0.2, stats.randint(0, n + 1)),
        extinct=NO_WAY_OVER,
    ),
    "LeftCensored": Family(
        lambda n: dist.LeftCensoredDistribution(dist.Normal(n, n), True),
        lambda n: censored(stats.norm(n, n), "logcdf"),
        "both",
        extinct=Exact(lambda x: np.where(x >= 0, 0, -np.inf), point(0).cdf),
    ),
    "RightCensored": mass(
        lambda n: dist.RightCensoredDistribution(dist.Poisson(n), True),
        lambda n: censored(stats.poisson(n), "logsf"),
    ),
    "LeftTruncated": Family(
        lambda n: dist.TruncatedDistribution(dist.StudentT(3.0, n, n), low=0.0),
        lambda n: cut(stats.t(3, n, n), 0),
        **ZERO,
    ),
    "LeftTruncated, far out": Family(
        lambda n: dist.TruncatedNormal(0.0, n, low=8 * n),
        lambda n: cut(stats.norm(0, n), 8 * n),
        **ZERO,
    ),
    "RightTruncated": Family(
        lambda n: dist.TruncatedCauchy(n, n, high=2 * n),
        lambda n: cut(stats.cauchy(n, n), high=2 * n),
        **ZERO,
    ),
    "TwoSidedTruncated": Family(
        lambda n: dist.TruncatedDistribution(dist.Laplace(n, n), low=0.0, high=3 * n),
        lambda n: cut(stats.laplace(n, n), 0, 3 * n),
        **ZERO,
    ),
    "TwoSidedTruncated, one side open": Family(
        lambda n: dist.TruncatedDistribution(dist.Logistic(n, n), low=0.0, high=np.inf),
        lambda n: cut(stats.logistic(n, n), 0),
        **ZERO,
    ),
    "LeftTruncatedGamma": Family(
        lambda n: dist.TruncatedGamma(2.0, 1 / n, low=1.0),
        lambda n: cut(stats.gamma(2, 0, n), 1),
        extinct=point(1),
    ),
    "RightTruncatedGamma": Family(
        lambda n: dist.TruncatedGamma(n, 1.0, high=n + 1),
        lambda n: cut(stats.gamma(n), high=n + 1),
        **ZERO,
    ),
    "TwoSidedTruncatedGamma": Family(
        lambda n: dist.TruncatedGamma(2.0, 1 / n, low=n, high=2 * n),
        lambda n: cut(stats.gamma(2, 0, n), n, 2 * n),
        **ZERO,
    ),
    "Masked": mass(lambda n: dist.Poisson(n).mask(jnp.array(True)), stats.poisson),
    "MixtureGeneral": Family(
        lambda n: two_parts(dist.Uniform(0.0, n), dist.Uniform(n / 2, 3 * n)),
        lambda n: mixed([0.3, 0.7], stats.uniform(0, n), stats.uniform(n / 2, 2.5 * n)),
        **ZERO,
    ),
    "MixtureGeneral, of unlike supports": Family(
        lambda n: two_parts(
            dist.Gamma(3.0, 1 / n), dist.Normal(n, n), support=dist.constraints.real
        ),
        lambda n: mixed([0.3, 0.7], stats.gamma(3, 0, n), stats.norm(n, n)),
        **ZERO,
    ),
    "MixtureSameFamily": mass(
        lambda n: dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.3, 0.7])), dist.Poisson(chances(n, 4 * n))
        ),
        lambda n: mixed([0.3, 0.7], stats.poisson(n), stats.poisson(4 * n)),
    ),
    "Rounded": mass(
        lambda n: jp.Rounded(dist.LogNormal(jnp.log(n), 0.3)),
        lambda n: rounded(stats.lognorm(0.3, 0, n)),
        **ZERO,
    ),
    "Transformed by Affine, of counts": mass(
        lambda n: transformed(dist.Poisson(n), transforms.AffineTransform(1.0, 2.0)),
        lambda n: Exact(
            lambda y: stats.poisson.logpmf((y - 1) / 2, n),
            lambda y: stats.poisson.cdf((y - 1) / 2, n),
        ),
    ),
    "Transformed by Affine, falling": Family(
        lambda n: transformed(dist.Exponential(1.0), transforms.AffineTransform(n, -n)),
        lambda n: stats.weibull_max(1, n, n),
        **ZERO,
        **ANY_SIGN,
    ),
    "Transformed by Exp": Family(
        lambda n: transformed(dist.Uniform(-1.0, jnp.log1p(n)), transforms.ExpTransform()),
        lambda n: stats.loguniform(np.exp(-1), 1 + n),
    ),
    "Transformed by an inverse": Family(
        lambda n: transformed(dist.Gamma(n + 1, 1.0), transforms.ExpTransform().inv),
        lambda n: stats.loggamma(n + 1),
        large=None,
    ),
    "Transformed by Power": Family(
        lambda n: transformed(dist.Exponential(1 / n), transforms.PowerTransform(0.5)),
        lambda n: stats.weibull_min(2, 0, n**0.5),
        **ZERO,
    ),
    "Transformed by Sigmoid": Family(
        lambda n: transformed(dist.Normal(-jnp.log1p(n), 1.0), transforms.SigmoidTransform()),
        lambda n: logit_of(stats.norm(-np.log1p(n))),
    ),
    "Transformed by Softplus": Family(
        lambda n: transformed(dist.Normal(n, jnp.sqrt(n + 1)), transforms.SoftplusTransform()),
        lambda n: through(
            stats.norm(n, np.sqrt(n + 1)),
            lambda y: y + np.log(-np.expm1(-np.maximum(y, 0))),
            lambda y: -1 / np.expm1(-y),
        ),
    ),
    "ZeroInflatedLogits": mass(
        lambda n: dist.ZeroInflatedNegativeBinomial2(n, 3.0, gate_logits=0.0),
        lambda n: mixed([0.5, 0.5], point(0), counts(n, 3)),
        **ZERO,
    ),
    "ZeroInflatedPoisson": mass(
        lambda n: dist.ZeroInflatedPoisson(0.2, n),
        lambda n: mixed([0.2, 0.8], point(0), stats.poisson(n)),
    ),
    "ZeroInflatedProbs": mass(
        lambda n: dist.ZeroInflatedProbs(dist.Binomial(n, 0.25), 0.2),
        lambda n: mixed([0.2, 0.8], point(0), stats.binom(int(n), 0.25)),
    ),
}

FAMILIES = CONTINUOUS | DISCRETE | WRAPPED

#: Laws of one number that a model cannot use.
REFUSED = {
    "ImproperUniform": lambda n: dist.ImproperUniform(dist.constraints.positive, (), ()),
    "IntervalCensoredDistribution": lambda n: dist.IntervalCensoredDistribution(
        dist.Normal(n, 1.0), False, False
    ),
    "TruncatedPolyaGamma": lambda n: dist.TruncatedPolyaGamma(),
    "Unit": dist.Unit,
}

#: Laws whose values are vectors or matrices.
NOT_SCALAR = {
    "CAR",
    "CirculantNormal",
    "Dirichlet",
    "DirichletMultinomial",
    "EulerMaruyama",
    "GaussianCopula",
    "GaussianCopulaBeta",
    "GaussianRandomWalk",
    "GaussianStateSpace",
    "InverseWishart",
    "InverseWishartCholesky",
    "LKJ",
    "LKJCholesky",
    "LowRankMultivariateNormal",
    "MatrixNormal",
    "MultinomialLogits",
    "MultinomialProbs",
    "MultivariateNormal",
    "MultivariateStudentT",
    "ProjectedNormal",
    "SineBivariateVonMises",
    "SineSkewed",
    "Wishart",
    "WishartCholesky",
    "ZeroSumNormal",
}
