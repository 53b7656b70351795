"""Running a script in a new process, as a user would."""

import os
import subprocess
import sys

from cores import every_core


def python(code, *arguments, **environment):
    """Start a script in a new process, on every core."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    with every_core():
        return subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
        )


def output_of(process):
    try:
        out, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return out
