"""Bounding the weights of a guide that may be poor, by letting some particles ignore it.

Every particle is weighted against the mixture of the guide and the model (Hesterberg 1995), so no
weight is more than the bootstrap filter's divided by the share that ignores the guide.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.fusion import compute_once
from jaxpop.core.logs import log_mean_exp
from jaxpop.random.streams import Stream

PLAIN_SPACING = np.uint32(8)
UNGUIDED_SHARE = 1 / int(PLAIN_SPACING)


def unguided_lanes(stream: Stream, n: int, spacing: np.uint32 = PLAIN_SPACING) -> jax.Array:
    """Choose one lane in `spacing`, a power of two, from a random start, so that their number
    hardly varies.
    """
    places = jnp.arange(n, dtype=jnp.uint32) + compute_once(stream.bits(0)[0])
    return places & (spacing - np.uint32(1)) == 0


def log_weight_of_mixture(
    log_guide: jax.Array, share: jax.Array | float = UNGUIDED_SHARE
) -> jax.Array:
    """Return the log of the model's density over the mixture's,
    from the guide's over the model's.
    """
    if isinstance(share, float) and share == 0:
        return -log_guide
    # Scaled by the larger density. `logaddexp` would need two more logs for each particle.
    smaller, guide_leads = jnp.exp(-jnp.abs(log_guide)), log_guide > 0
    scaled = jnp.where(guide_leads, share * smaller + (1 - share), share + (1 - share) * smaller)
    return -jnp.maximum(log_guide, 0) - jnp.log(scaled)


def defended_chances(
    log_weights: jax.Array, promises: jax.Array, share: float = UNGUIDED_SHARE
) -> jax.Array:
    """Return the log of each particle's expected number of offspring.

    `promises` guess at the log-likelihood of the counts to come. The `share` ignores them.
    """

    def scaled(logs: jax.Array, otherwise: jax.Array | float) -> jax.Array:
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        mean = log_mean_exp(logs)
        return jnp.where(jnp.isfinite(mean), logs - mean, otherwise)

    plain = scaled(log_weights, 0)
    looking = scaled(plain + promises, plain)
    return compute_once(jnp.log(share * jnp.exp(plain) + (1 - share) * jnp.exp(looking)))
