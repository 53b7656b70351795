"""Gives each test worker cores of its own. pytest loads this before JAX starts.

XLA starts a thread for each core that it may use, and hands work among them. When workers share
cores, each hand-over waits for a core that is busy, and a filter runs up to three times slower.
"""

import contextlib
import os

# Only Linux lets a process choose its cores.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def _keep_to_own_share():
    n_workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    if 1 < n_workers <= len(CORES):
        number = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
        os.sched_setaffinity(0, CORES[number % n_workers :: n_workers])


@contextlib.contextmanager
def every_core():
    """A process started in here may use all the cores, as a user's program would."""
    if not CORES:
        yield
        return
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES)
    try:
        yield
    finally:
        os.sched_setaffinity(0, own)


_keep_to_own_share()
