"""TestU01's Crush (L'Ecuyer and Simard 2007), on the generator's words as an ensemble takes them.

Paths have consecutive keys, and events consecutive counters. That is the hardest use of a
generator with few rounds, so neighbouring paths' words are set side by side.
"""

import ctypes
import itertools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Missing, Row
from jaxpop.core.devices import CPU_LANES
from jaxpop.random.streams import Stream

_EVENTS = 1024  # of each path, in one batch of words
_SUSPECT, _FAILED = 1e-3, 1e-10  # TestU01's own limits, for either tail
_SOURCE = """
#include <stdio.h>
#include <testu01/bbattery.h>
#include <testu01/unif01.h>

static void (*refill)(void);
static unsigned *words, n_words, used;

static unsigned next_word(void) {
    if (used == n_words) refill(), used = 0;
    return words[used++];
}

int crush(void (*refill_words)(void), unsigned *buffer, unsigned size, double *p_values) {
    refill = refill_words, words = buffer, n_words = used = size;
    FILE *terminal = stdout;
    stdout = tmpfile();  /* for its long account of each test */
    bbattery_Crush(unif01_CreateExternGenBits("jaxpop", next_word));
    fclose(stdout), stdout = terminal;
    for (int k = 0; k < bbattery_NTests; k++) p_values[k] = bbattery_pVal[k];
    return bbattery_NTests;
}
"""


@jax.jit
def _words(root: Stream, batch: jax.Array) -> tuple[jax.Array, jax.Array]:
    paths = root.fold(batch * CPU_LANES + jnp.arange(CPU_LANES))
    return Stream(paths.key0[None], paths.key1[None]).bits(jnp.arange(_EVENTS)[:, None])


def _battery(folder: Path) -> ctypes.CDLL:
    library = folder / "crush.so"
    command = ["cc", "-O2", "-shared", "-fPIC", "-o", library, "-x", "c", "-", "-ltestu01"]
    try:
        subprocess.run(command, input=_SOURCE, text=True, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise Missing("it needs a C compiler, and TestU01 (Debian's libtestu01-0-dev).") from error
    return ctypes.CDLL(str(library))


def generator() -> Iterator[Row]:
    root, batches = Stream.from_key(jax.random.key(0)), itertools.count()
    words, p_values = np.zeros((_EVENTS, CPU_LANES, 2), np.uint32), np.zeros(1000)

    @ctypes.CFUNCTYPE(None)
    def refill() -> None:
        words[..., 0], words[..., 1] = _words(root, next(batches))

    with tempfile.TemporaryDirectory() as folder:
        n = _battery(Path(folder)).crush(refill, words.ctypes, words.size, p_values.ctypes)
    tails = np.minimum(p_values[:n], 1 - p_values[:n])
    yield {
        "Words, billions": next(batches) * words.size / 1e9,
        "Statistics": n,
        "Failed": int(np.sum(tails < _FAILED)),
        "Suspect": int(np.sum(tails < _SUSPECT)),
        "Suspect by chance": 2 * _SUSPECT * n,
        "Least tail probability": tails.min(),
    }
