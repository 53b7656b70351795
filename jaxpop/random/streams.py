"""Counter-based random streams, one for each path.

The generator is Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw 2011), the fewest at
which its authors know of no statistical flaw. JAX's own keys use 20. Written as plain array
arithmetic, it fuses with the code that uses its numbers. A number depends only on the stream and
its counter, never on how paths are batched.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.core.devices import float_type
from jaxpop.core.errors import JaxpopError
from jaxpop.core.fusion import compute_once

_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_FOLD = np.uint32(0xFFFFFFFF)  # the second counter word kept for deriving streams


@jax.jit  # traced once for each shape, instead of at each of its many uses
def threefry(
    key0: jax.Array, key1: jax.Array, word0: jax.Array, word1: jax.Array
) -> tuple[jax.Array, jax.Array]:
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    left, right = jnp.broadcast_arrays(word0 + key0, word1 + key1)
    for number in range(_ROUNDS):
        bits, left = _ROTATIONS[number % 8], left + right
        right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        if number % 4 == 3:
            group = number // 4 + 1
            left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + np.uint32(group)
    return left, right


def is_key(value: Any) -> bool:
    """Say whether this is one JAX key, of the typed kind or the raw."""
    dtype = getattr(value, "dtype", None)
    if dtype is None:
        return False
    typed = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    return value.shape == () if typed else dtype == np.uint32 and value.shape == (2,)


def as_key(key: Any) -> jax.Array:
    """Make a typed JAX key, from either kind of key."""
    if not is_key(key):
        raise JaxpopError(
            f"The first argument must be one JAX key, such as jax.random.key(0), not {key!r}."
        )
    return jax.random.wrap_key_data(key) if key.shape else key


class Stream(NamedTuple):
    """An array of independent streams."""

    key0: jax.Array
    key1: jax.Array

    @classmethod
    def from_key(cls, key: jax.Array) -> "Stream":
        words = jax.random.key_data(as_key(key))
        # Moved by a constant, so as to share no numbers with `jax.random.split(key)`.
        return cls(words[0] + _PARITY, words[1])

    def to_key(self) -> jax.Array:
        return jax.random.wrap_key_data(jnp.stack(self, axis=-1), impl="threefry2x32")

    def numpy(self) -> np.random.Generator:
        """Return NumPy random numbers, for the choices that a driver makes outside any kernel."""
        return np.random.default_rng([int(self.key0), int(self.key1)])

    def fold(self, index: ArrayLike) -> "Stream":
        """Return the child stream with this index.

        Children's keys are consecutive, as the generator's authors intend them to be, so a whole
        ensemble's streams cost one hash.
        """
        hashed = Stream(*self.bits(0, _FOLD))
        key0, key1 = hashed if isinstance(index, int) else hashed._ready_to_share()
        return Stream(*jnp.broadcast_arrays(key0, key1 + jnp.asarray(index).astype(np.uint32)))

    def child(self, index: int) -> "Stream":
        """Return a child stream by one compiled call, where `fold` in eager code would make a
        dozen.
        """
        return _child(self, np.int32(index))

    def split(self, shape: tuple[int, ...]) -> "Stream":
        """Return an array of children of one stream."""
        return self.fold(jnp.arange(int(np.prod(shape))).reshape(shape)) if shape else self

    def bits(self, counter: ArrayLike, slot: ArrayLike = 0) -> tuple[jax.Array, jax.Array]:
        words = [jnp.asarray(word).astype(np.uint32) for word in (counter, slot)]
        keys = self._ready_to_share() if any(word.size > 1 for word in words) else self
        return threefry(*jnp.broadcast_arrays(*keys, *words))

    def _ready_to_share(self) -> "Stream":
        """Keep the hashes behind a single stream out of the loop over the lanes that share it.

        LLVM's vectoriser, as of JAX 0.10, can take exponential time over a hash that is the same
        in every lane, and compiling then never ends.
        """
        return (
            Stream(compute_once(self.key0), compute_once(self.key1))
            if self.key0.size == 1
            else self
        )

    def uniforms(self, counter: ArrayLike = 0, slot: ArrayLike = 0) -> tuple[jax.Array, jax.Array]:
        """Draw two uniforms strictly inside (0, 1), in steps of 2**-32 near zero."""
        dtype = float_type()
        # The largest words round up to 2**32 in float32, so the scale is one float short.
        scale = np.nextafter(dtype.type(2.0**-32), dtype.type(0))
        first, second = ((word.astype(dtype) + 0.5) * scale for word in self.bits(counter, slot))
        return first, second

    def normal(self, counter: ArrayLike = 0, slot: ArrayLike = 0) -> jax.Array:
        return normal_quantile(self.uniforms(counter, slot)[0])


_child = jax.jit(Stream.fold)


def normal_quantile(uniform: jax.Array) -> jax.Array:
    edge = 1 - float(jnp.finfo(uniform.dtype).epsneg)
    return 2**0.5 * jax.lax.erf_inv(jnp.maximum(2 * uniform - 1, -edge))
