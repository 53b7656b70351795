"""Compiling kernels, and spreading independent work over devices and cache-sized blocks."""

import contextlib
import contextvars
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, PartitionSpec

from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.deadline import require_time
from jaxpop.core.errors import JaxpopError
from jaxpop.core.memory import tightest_limit

CPU_LANES = 512
"""Paths advanced together on a CPU: they fit its cache, and one slow path delays few others."""

NARROW_LANES = 64
"""With fewer paths than this, an item gains from running beside others."""

ACCELERATOR_LANES = 2**20
"""Paths advanced together on a GPU, which bounds the working memory of larger jobs."""

MANY_PATHS = 100_000
"""From which a simulation or a filter counts as a long job."""

_MOST_CPU_UNITS = 2000
_FEW_VALUES = 10**6
_knows_of_cores = threading.Event()  # set once the user has asked for them, or been told of them

# The devices open to the code being traced. It is empty inside a user's own `jit` or `vmap` and
# inside work that is already spread, since neither can be sharded again.
_open_devices: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar(
    "open_devices", default=()
)

# Who compiles the code being traced: "jaxpop" with its own options, or a "user" without them.
_compiler: contextvars.ContextVar[str | None] = contextvars.ContextVar("compiler", default=None)

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def _cpu_devices() -> list[Any]:
    """Return the CPU devices.

    There are none if JAX was told to load only another platform, as by JAX_PLATFORMS=cuda.
    """
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


def _n_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def use_all_cores() -> int:
    """Make each CPU core a JAX device, and return their number. Call it before any JAX work."""
    cores = _n_cores()
    _knows_of_cores.set()
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        if 0 < len(_cpu_devices()) < cores:
            warn(Code.JAX_HAS_STARTED())
    return len(_cpu_devices())


def mention_idle_cores() -> None:
    """As a long job starts, say once if it could use more cores.

    This is logged, not warned of, since the answer is sound and a program may stop at any warning.
    """
    if (
        not _knows_of_cores.is_set()
        and platform() == "cpu"
        and jax.device_count() == 1 < _n_cores()
    ):
        _knows_of_cores.set()
        logging.getLogger("jaxpop").warning(
            "jaxpop is using 1 of this machine's %d cores. To use them all, call "
            "jp.use_all_cores() straight after the imports, in a new process or kernel.",
            _n_cores(),
        )


def platform() -> str:
    """Return the platform that work will run on, honouring `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_traced(*trees: Any) -> bool:
    """Say whether the caller runs under `jit`, or was handed tracers by `vmap` or `grad`."""
    leaves = jax.tree.leaves(trees)
    if get_opaque_trace_state() != _UNTRANSFORMED:  # making this probe would slow a short call
        leaves.append(jax.lax.iota(np.int32, 1))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def compiler() -> str | None:
    """Say who compiles the code being traced: "jaxpop" with its own options,
    or a "user" without.
    """
    return _compiler.get()


def float_type() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


@contextlib.contextmanager
def sequential_float64(n_units: int) -> Iterator[None]:
    """Work in float64, on the CPU unless the trial is large: a GPU is slow at many tiny steps in a
    row.
    """
    small = n_units <= _MOST_CPU_UNITS and jax.default_backend() != "cpu"
    cpus = _cpu_devices() if small else []
    place = jax.default_device(cpus[0]) if cpus else contextlib.nullcontext()
    with jax.enable_x64(True), place:
        yield


def full_precision() -> contextlib.AbstractContextManager:
    """Keep every digit in matrix products.

    Without this, NVIDIA cards keep only 10 bits of each number in a float32 matrix product.
    """
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@functools.cache
def _cpu_options(draws: bool = True) -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        # Blocks are small, so splitting their loops over threads only adds waits.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    if not draws and jax.__version_info__ < (0, 11):
        # The older emitters compile in two thirds of the time, but do not vectorise the samplers.
        options["xla_cpu_use_fusion_emitters"] = False
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may drop an option, which costs only speed
        return {}
    return options


def in_background(function: Callable[..., Any], *arguments: Any) -> Future:
    """Call it in another thread, with this one's precision, device and context."""
    is_x64, device = float_type() == np.float64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run() -> Any:
        with jax.enable_x64(is_x64), jax.default_device(device):  # JAX's settings are by thread
            return function(*arguments)

    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, run)
    pool.shutdown(wait=False)
    return future


class compiled:
    """`jax.jit` with the platform's tuning, exact matrix products and every device open.

    XLA takes compiler options only from the outermost `jit`, so under a user's own
    transformation the function is compiled plainly instead. A kernel that `draws` few
    random numbers or none can say so, and may then compile sooner. No call begins after the
    deadline.
    """

    #: How many kernels have been traced, by all instances, since JAX's caches were last cleared.
    n_traced = 0

    def __init__(
        self, function: Callable[..., Any], static: Sequence[str] = (), draws: bool = True
    ) -> None:
        @functools.cache
        def variant(name: str | None, owner: str) -> Any:
            @functools.wraps(function)
            def run(*args: Any, **kwargs: Any) -> Any:
                require_time(to_compile=True)
                compiled.n_traced += 1
                devices = tuple(jax.devices(name)) if name else ()
                with (
                    _setting(_open_devices, devices),
                    _setting(_compiler, owner),
                    full_precision(),
                ):
                    results = function(*args, **kwargs)
                require_time(to_compile=True)  # since tracing a large model takes seconds too
                return results

            options = _cpu_options(draws) if name == "cpu" else None
            return jax.jit(run, static_argnames=static, compiler_options=options)

        functools.update_wrapper(self, function)
        self._variant, self._compiling = variant, list[Future]()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if is_traced(args, kwargs):
            return self._variant(None, _compiler.get() or "user")(*args, **kwargs)
        while self._compiling:
            wait([self._compiling.pop()])  # the call itself raises any error again
        require_time()
        return self._variant(platform(), "jaxpop")(*args, **kwargs)

    def compile_ahead(self, *args: Any, **kwargs: Any) -> None:
        """Trace it for arguments like these, and compile it while the caller goes on.

        The tracing stays in this thread, since it holds Python's lock and would gain nothing.
        """
        lowered = self._variant(platform(), "jaxpop").lower(*args, **kwargs)
        self._compiling.append(in_background(lowered.compile))


def map_blocks(
    function: Callable[[Any], Any],
    items: Any,
    *,
    lanes_each: int = 1,
    shard: bool = True,
    cpu_lanes: int = CPU_LANES,
    is_wanted: Callable[[Any], jax.Array] | None = None,
) -> Any:
    """Apply `function` to blocks of `items` along their first axis, on every open device.

    `lanes_each` is the number of paths that one item advances. Sizes that do not divide are
    padded with copies of the last item, whose results are dropped. A block may be skipped unless
    it `is_wanted`, and its results are then zeros.
    """
    n = len(jax.tree.leaves(items)[0])
    devices = _open_devices.get()[:n] if shard else ()
    if jax.process_count() > 1 and len(devices) < jax.device_count():
        devices = ()  # every host must take part in a sharded call, or none
    n_devices = max(len(devices), 1)
    lanes = cpu_lanes if platform() == "cpu" else ACCELERATOR_LANES
    n_blocks = -(-n // (n_devices * max(lanes // lanes_each, 1)))
    size = -(-n // (n_devices * n_blocks))
    if lanes_each == 1 and size > 16:
        size += -size % 16  # whole vectors, so that no lane falls to a scalar remainder loop

    def to_blocks(leaf: jax.Array) -> jax.Array:
        padding = jnp.repeat(leaf[-1:], n_devices * n_blocks * size - n, axis=0)
        return jnp.concatenate([leaf, padding]).reshape(-1, size, *leaf.shape[1:])

    def unless_skipped(block: Any) -> Any:
        assert is_wanted is not None
        traced_once = jax.jit(lambda block: function(block))
        shapes = traced_once.eval_shape(block)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return jax.lax.cond(is_wanted(block), traced_once, lambda _: zeros, block)

    def run(blocks: Any) -> Any:
        if n_blocks > 1:
            return jax.lax.map(unless_skipped if is_wanted else function, blocks)
        only = function(jax.tree.map(lambda leaf: leaf[0], blocks))
        return jax.tree.map(lambda leaf: leaf[None], only)

    def run_own_share(blocks: Any) -> Any:
        # Given only its share, XLA would shard the code before it too, at the cost of many waits.
        first = n_blocks * jax.lax.axis_index("device")
        own = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, n_blocks), blocks)
        return jax.lax.all_gather(run(own), "device", tiled=True)

    blocks = jax.tree.map(to_blocks, items)
    if n_devices > 1:
        with _setting(_open_devices, ()):
            results = jax.shard_map(
                run_own_share,
                mesh=Mesh(np.array(devices), ("device",)),
                in_specs=PartitionSpec(),
                out_specs=PartitionSpec(),
                check_vma=False,
            )(blocks)
    else:
        results = run(blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], results)


def map_items(
    function: Callable[[Any], Any],
    items: Any,
    *,
    lanes_each: int = CPU_LANES,
    is_wanted: Callable[[Any], jax.Array] | None = None,
) -> Any:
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

    if platform() == "cpu" and lanes_each >= NARROW_LANES:
        lanes_each = CPU_LANES  # wide enough alone, and batched loops wait for their slowest member
    return map_blocks(each, items, lanes_each=lanes_each, is_wanted=is_wanted)


def map_wanted(
    function: Callable[[Any], Any], items: Any, wanted: jax.Array, *, lanes_each: int = CPU_LANES
) -> tuple[Any, jax.Array]:
    """Apply `function` to the `wanted` items, and to any others that share a block with them.

    Returns the results, and whether each item was run.
    """
    return map_items(
        lambda pair: (function(pair[0]), jnp.ones((), bool)),
        (items, wanted),
        lanes_each=lanes_each,
        is_wanted=lambda block: jnp.any(block[1]),
    )


def in_batches(kernel: Callable[[np.ndarray], Any], rows: np.ndarray, size: int) -> Any:
    """Call `kernel` on `size` rows at a time, so that any number of rows needs one compilation."""
    batches = np.resize(rows, (-(-len(rows) // size), size, *rows.shape[1:]))
    results = jax.device_get([kernel(batch) for batch in batches])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *results)


def require_memory(what: str, n_values: float, remedy: str) -> None:
    """Refuse at once a result that could not fit in memory."""
    if n_values < _FEW_VALUES:  # reading the limits takes longer than such a job
        return
    in_use = [device for device in jax.local_devices() if device.platform == platform()]
    limit, wanted = tightest_limit(in_use), n_values * float_type().itemsize
    if wanted > limit.size / 2:
        raise JaxpopError(
            f"{what} would need {wanted / 1e9:,.1f} GB, over half of {limit.owner}'s "
            f"{limit.size / 1e9:,.1f} GB. {remedy}"
        )
