"""Compiling kernels, and spreading independent work over devices and cache-sized blocks."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxpop.base.errors import JaxpopError, warn
from jaxpop.base.memory import tightest_limit

CPU_LANES = 512
"""Paths advanced together on a CPU: they fit its cache, and one slow path delays few others."""

ACCELERATOR_LANES = 2**20
"""Paths advanced together on a GPU, which bounds the working memory of larger jobs."""

_MOST_CPU_UNITS = 2000

# The devices open to the code being traced. It is empty inside a user's own `jit` or `vmap` and
# inside work that is already spread, since neither can be sharded again.
_open_devices: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar(
    "open_devices", default=()
)

# Who compiles the code being traced: "jaxpop" with its own options, or a "user" without them.
_compiler: contextvars.ContextVar[str | None] = contextvars.ContextVar("compiler", default=None)


def _cpu_devices() -> list[Any]:
    """There are none if JAX was told to load only another platform, as by JAX_PLATFORMS=cuda."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


def use_all_cores() -> int:
    """Make each CPU core a JAX device, and return their number. Call it before any JAX work."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        if 0 < len(_cpu_devices()) < cores:
            warn(
                "JAX has already started, so it keeps its present devices. Call "
                "jp.use_all_cores() straight after the imports, in a new process or kernel."
            )
    return len(_cpu_devices())


def platform() -> str:
    """The platform that work will run on, honouring `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_traced(*trees: Any) -> bool:
    """Whether the caller runs under `jit`, or was handed tracers by `vmap` or `grad`."""
    leaves = [*jax.tree.leaves(trees), jax.lax.iota(np.int32, 1)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def float_type() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


@contextlib.contextmanager
def sequential_float64(n_units: int) -> Iterator[None]:
    """Float64, on the CPU unless the trial is large: a GPU is slow at many tiny steps in a row."""
    small = n_units <= _MOST_CPU_UNITS and jax.default_backend() != "cpu"
    cpus = _cpu_devices() if small else []
    place = jax.default_device(cpus[0]) if cpus else contextlib.nullcontext()
    with jax.enable_x64(True), place:
        yield


def full_precision() -> contextlib.AbstractContextManager:
    """Without this, NVIDIA cards keep only 10 bits of each number in a float32 matrix product."""
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@functools.cache
def _cpu_options() -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        # Blocks are small, so splitting their loops over threads only adds waits.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may drop an option, which costs only speed
        return {}
    return options


def compiled(function: Callable[..., Any], static: Sequence[str] = ()) -> Callable[..., Any]:
    """`jax.jit` with the platform's tuning, exact matrix products and every device open.

    XLA takes compiler options only from the outermost `jit`, so under a user's own
    transformation the function is compiled plainly instead.
    """

    @functools.cache
    def variant(name: str | None, compiler: str) -> Callable[..., Any]:
        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            devices = tuple(jax.devices(name)) if name else ()
            with _setting(_open_devices, devices), _setting(_compiler, compiler), full_precision():
                return function(*args, **kwargs)

        options = _cpu_options() if name == "cpu" else None
        return jax.jit(run, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_traced(args, kwargs):
            return variant(None, _compiler.get() or "user")(*args, **kwargs)
        return variant(platform(), "jaxpop")(*args, **kwargs)

    return call


def map_blocks(
    function: Callable[[Any], Any], items: Any, *, lanes_each: int = 1, shard: bool = True
) -> Any:
    """Apply `function` to blocks of `items` along their first axis, on every open device.

    `lanes_each` is the number of paths that one item advances. Sizes that do not divide are
    padded with copies of the last item, whose results are dropped.
    """
    n = len(jax.tree.leaves(items)[0])
    devices = _open_devices.get()[:n] if shard else ()
    if jax.process_count() > 1 and len(devices) < jax.device_count():
        devices = ()  # every host must take part in a sharded call, or none
    n_devices = max(len(devices), 1)
    lanes = CPU_LANES if platform() == "cpu" else ACCELERATOR_LANES
    n_blocks = -(-n // (n_devices * max(lanes // lanes_each, 1)))
    size = -(-n // (n_devices * n_blocks))
    if lanes_each == 1 and size > 16:
        size += -size % 16  # whole vectors, so that no lane falls to a scalar remainder loop

    def to_blocks(leaf: jax.Array) -> jax.Array:
        padding = jnp.repeat(leaf[-1:], n_devices * n_blocks * size - n, axis=0)
        return jnp.concatenate([leaf, padding]).reshape(-1, size, *leaf.shape[1:])

    def run(blocks: Any) -> Any:
        if n_blocks > 1:
            return jax.lax.map(function, blocks)
        only = function(jax.tree.map(lambda leaf: leaf[0], blocks))
        return jax.tree.map(lambda leaf: leaf[None], only)

    blocks = jax.tree.map(to_blocks, items)
    if n_devices > 1:
        with _setting(_open_devices, ()):
            results = jax.shard_map(
                lambda mine: jax.lax.all_gather(run(mine), "device", tiled=True),
                mesh=Mesh(np.array(devices), ("device",)),
                in_specs=PartitionSpec("device"),
                out_specs=PartitionSpec(),
                check_vma=False,
            )(blocks)
    else:
        results = run(blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], results)


def map_items(function: Callable[[Any], Any], items: Any, *, lanes_each: int = CPU_LANES) -> Any:
    """Apply `function` to each of `items`: chains, starts, replicates or units."""
    if len(jax.tree.leaves(items)[0]) == 1:
        # A lone item leaves the devices open for its own particles.
        only = function(jax.tree.map(lambda leaf: leaf[0], items))
        return jax.tree.map(lambda leaf: leaf[None], only)

    def each(block: Any) -> Any:
        with _setting(_open_devices, ()):
            if len(jax.tree.leaves(block)[0]) == 1:
                return map_items(function, block)
            return jax.vmap(function)(block)

    if platform() == "cpu" and lanes_each >= 64:
        lanes_each = CPU_LANES  # wide enough alone, and batched loops wait for their slowest member
    return map_blocks(each, items, lanes_each=lanes_each)


def require_memory(what: str, n_values: float, remedy: str) -> None:
    """Refuse at once a result that could not fit in memory."""
    in_use = [device for device in jax.local_devices() if device.platform == platform()]
    limit, wanted = tightest_limit(in_use), n_values * float_type().itemsize
    if wanted > limit.size / 2:
        raise JaxpopError(
            f"{what} would need {wanted / 1e9:,.1f} GB, over half of {limit.owner}'s "
            f"{limit.size / 1e9:,.1f} GB. {remedy}"
        )


def compute_once(value: jax.Array) -> jax.Array:
    """Have XLA compute `value` once, rather than again inside each of its consumers.

    Besides the saving, every consumer then sees the same rounding. Before JAX 0.11 the barrier is
    gone by the time that XLA fuses, but no version repeats a division, here by a hidden 1.
    """
    if jax.__version_info__ >= (0, 11):
        return jax.lax.optimization_barrier(value)
    return jax.lax.div(value, jax.lax.optimization_barrier(jnp.ones_like(value)))


def as_one_kernel(loop: Callable[[], Any]) -> Any:
    """Run a loop of elementwise steps as one piece of machine code, not one call for each step.

    From JAX 0.11 XLA sees to this itself. Before it, asking doubles the speed of narrow blocks.
    """
    if jax.__version_info__ >= (0, 11) or platform() != "cpu":
        return loop()
    return _fused_unless_batched(loop) if _compiler.get() == "user" else _fused(loop)


def _fused(loop: Callable[[], Any]) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(loop)()


def _fused_unless_batched(loop: Callable[[], Any]) -> Any:
    """A user's `vmap` can make the loop so wide that XLA splits it over threads.

    Only jaxpop's own compiler options forbid that, and a fused loop that is split fails to link.
    """
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def plain(*inputs: jax.Array) -> list:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    fused = jax.custom_batching.custom_vmap(lambda *inputs: _fused(lambda: plain(*inputs)))

    @fused.def_vmap
    def unfused(_: int, batched: list[bool], *inputs: jax.Array) -> tuple:
        outputs = jax.vmap(plain, [0 if each else None for each in batched])(*inputs)
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(shapes), fused(*traced.consts))
