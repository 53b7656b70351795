"""What a release made public keeps its name, its arguments and their defaults.

The fixture is this file's output under the release: `python tests/test_released_surface.py`.
"""

import inspect
import json
from pathlib import Path

import jaxpop as jp

RELEASED = Path(__file__).parent / "fixtures" / "surface_487fcc0.json"
# Defaults that now make a choice, under which every released call still runs.
WIDENED = {
    ("profile", "method=if2"): "method=None",
    ("forecast", "data"): "data=None",
    ("forecast", "times"): "times=None",
    ("particle_filter", "proposal='bootstrap'"): "proposal='auto'",
}


def arguments(value):
    """Each argument as "name" or "name=default", with "*" before those that must be named."""
    described = []
    for each in inspect.signature(value).parameters.values() if callable(value) else ():
        default = getattr(each.default, "__name__", repr(each.default))
        described += ["*"] * (each.kind is each.KEYWORD_ONLY and "*" not in described)
        described.append(each.name if each.default is each.empty else f"{each.name}={default}")
    return described


def surface():
    found = {}
    for name in sorted(jp.__all__):
        value = getattr(jp, name)
        if isinstance(value, type) and issubclass(value, BaseException | int):
            found[name] = []  # their signatures are Python's, and vary with its version
        elif inspect.ismodule(value):
            found |= {
                f"{name}.{k}": arguments(getattr(value, k)) for k in getattr(value, "__all__", ())
            }
        else:
            found[name] = arguments(value)
        if name in ("Fit", "Maximum", "Counts", "Paths"):
            members = (k for k in dir(value) if not k.startswith("_"))
            found |= {f"{name}.{k}": arguments(getattr(value, k)) for k in members}
    return found


def test_every_released_call_still_means_the_same():
    now = surface()
    for name, released in json.loads(RELEASED.read_text()).items():
        released = [WIDENED.get((name, argument), argument) for argument in released]
        assert now[name][: len(released)] == released, name
        assert all("=" in added or added == "*" for added in now[name][len(released) :]), name


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
