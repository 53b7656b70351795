"""Every fault in a model file is refused with its line and a fix, and no file can do harm."""

import contextlib
import time

import pytest
from cases import BEETLES
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.modelfile.read import model_of_text

MAP = """[step]
N = "LogNormal(log(r * N), 0.1)"
[initial]
N = 10
[observe]
count = "Poisson(N)"
[priors]
r = 1
"""


@pytest.mark.parametrize(
    ("text", "old", "new", "line", "fix"),
    [
        (BEETLES, "@ r * N\n", "@ r\n", 2, "you probably mean '@ r \\* N'"),
        (BEETLES, "N^2 / K", "N^2 / k", 3, "Did you mean 'K'"),
        (BEETLES, "N^2 / K", "N² / K", 3, "'N²' a slip"),
        (BEETLES, "death: N -> 0   @", "dN/dt =", 3, "for a loss"),
        (BEETLES, "[priors]\n", "", 9, r"line \[priors\] above"),
        (BEETLES, "[observe]\n", "", 7, r"under \[observe\]"),
        (BEETLES, "LogNormal(0", "dlnorm(0", 10, "Write LogNormal"),
        (BEETLES, "LogNormal(0", "LogNormal(–1", 10, "plain -"),
        (BEETLES, "LogNormal(5", "LogNormal(150", 11, r"log\(150\)"),
        (BEETLES, 'r = "', 'r ~ "', 10, "Write ="),
        (BEETLES, '"LogNormal(0, 1)"', ".5", 10, "zero before"),
        (BEETLES, "K =", "K.max =", 11, "K_max"),
        (BEETLES, "0.8", "0,8", 8, "is a point"),
        (BEETLES + "[effects]\nr = 'A'\nlink = 'log'\n", "", "", 14, "with its parameter"),
        (MAP, "r * N", "r * N[t-1]", 2, "no index of time"),
        (BEETLES, "death:", "birth:", 3, "Give each line its own"),
        (BEETLES, "reactions", "reaction", 1, "Did you mean 'reactions'"),
        (BEETLES, '"""\n[', "[", 1, "Close the quotes"),
        (BEETLES, "N = 10", "n = 10", 5, "no start for N"),
        (BEETLES, "N = 10", "N = 2.5", 6, "whole number"),
        (BEETLES, "N = 10", "N = true", 6, "write a finite number"),
        (BEETLES, "N = 10", 'N = "Poisson(-1)"', 6, "ranges"),
        (BEETLES, "N = 10", 'N = "N"', 6, "such as N0"),
        (BEETLES, "N = 10", 'N = "first(beetles)"', 6, "'count'"),
        (BEETLES, "N = 10", 'N = 10\nt0 = "first"', 7, "above the first"),
        (BEETLES, "[observe]", "[observed]", 7, "Did you mean 'observe'"),
        (BEETLES, "Poisson(", "Poison(", 8, "Did you mean 'Poisson'"),
        (BEETLES, "Poisson(", "poisson(", 8, "with a capital"),
        (BEETLES, "Poisson(", "Normal(", 8, r"Normal\(mean, sd\)"),
        (BEETLES, "0.8 * N", "0.8 N", 8, r"Write \* to multiply"),
        (BEETLES, "0.8 * N", "t * N", 8, "Column"),
        (BEETLES, "0.8 * N", "Gamma(N, 1)", 8, "only one distribution"),
        (BEETLES, "0.8 * N", "N[1]", 8, "is one number"),
        (BEETLES, '"LogNormal(0, 1)"', "LogNormal(0, 1)", 10, "straight quotes"),
        (BEETLES, "(0, 1)", "(0, -1)", 10, "LogNormal"),
        (BEETLES, "(0, 1)", "(mean=0, sd=1)", 10, "without their names"),
        (BEETLES, "(0, 1)", "(K, 1)", 10, "only numbers"),
        (BEETLES, "LogNormal(0, 1)", "Uniform(2, 1)", 10, "low end|ranges"),
        (BEETLES, "LogNormal(0, 1)", "Poisson(1)", 10, "must be continuous"),
        (BEETLES, "K =", "r =", 11, "only once"),
        (BEETLES + "q = 1\n", "", "", 12, "nothing reads q"),
        (BEETLES + "N = 1\n", "", "", 12, "give N0 the prior"),
        (BEETLES + "[effects]\nr = \"log(Dose)\"\n", "", "", 13, "column of its own"),
        (BEETLES + "[effects.r]\nlnk = 'log'\n", "", "", 13, "Did you mean 'link'"),
        (BEETLES + "[meanings]\nR = 'rate'\n", "", "", 13, "Did you mean 'r'"),
        ('process = "Gilespie"\n' + BEETLES, "", "", 1, "Did you mean 'Gillespie'"),
        ("dt = 0.1\n" + BEETLES, "", "", 1, "TauLeap"),
        ("\nt0 = 'start'\n" + BEETLES, "", "", 2, "'first'"),
        ("\nreset = ['cases']\n" + BEETLES, "", "", 2, "not a state"),
        (MAP, 'N = "Log', 'M = "Log', 4, "no line for N"),
        (MAP, "[initial]", 'M = "N"\n[initial]', 3, r"add it to \[initial\]"),
        (MAP, '0.1)"', 's)"\ns = "1"', 2, "earlier"),
        (MAP, "log(r * N)", "[r, N]", 2, "shape"),
        (MAP, "log(r * N)", "dot([1, r], [1, 2, N])", 2, "shapes"),
        ('reactions = "0 -> N @ 1"\n' + MAP, "", "", 2, "not both"),
    ],
)  # fmt: skip
def test_an_error_gives_the_line_and_the_fix(text, old, new, line, fix):
    with pytest.raises(jp.JaxpopError, match=f"(?s)^m.toml, line {line}: .*({fix})"):
        model_of_text(text.replace(old, new, 1), "m.toml")


@pytest.mark.parametrize("spot", ["r * N\n", "10", "Poisson(0.8 * N)", "LogNormal(0, 1)", "Water"])
@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').mkdir('harm')",
        "open('harm', 'w')",
        "N.__class__",
        "(lambda: 1)()",
        "{open('harm', 'w')}",
    ],
)
def test_code_is_refused_wherever_it_stands(tmp_path, monkeypatch, spot, code):
    monkeypatch.chdir(tmp_path)
    text = BEETLES + '[effects]\nK = "Water"\n'
    text = text.replace(spot, f'"{code}"' if spot == "10" else code + "\n" * spot.endswith("\n"), 1)
    with pytest.raises(jp.JaxpopError):
        model, priors = model_of_text(text, "m.toml")
        jp.log_density(model, priors, jp.Counts({"count": [[1], [2]]}, [1], {"Water": ["a", "b"]}))
    assert not list(tmp_path.iterdir())


def _with_count(formula):
    return BEETLES.replace("0.8 * N", formula)


DOUBLING = "[step]\na0 = '[N, N]'\n" + "".join(f"a{k + 1} = '[a{k}, a{k}]'\n" for k in range(60))
ENORMOUS = {
    "size": BEETLES + "#" * 10**7,
    "lists": "x = " + "[" * 30_000,
    "tables": "x = " + "{a=" * 20_000,
    "dotted names": "a." * 30_000 + "a = 1",
    "quotes": '\\"""' * 15_000,
    "digits": BEETLES.replace("10", "1" * 50_000),
    "a huge whole number": "t0 = " + "9" * 400 + "\n" + BEETLES,
    "brackets": _with_count("(" * 900 + "N" + ")" * 900),
    "signs": _with_count("-" * 1900 + "N"),
    "length": _with_count("N+" * 20_000 + "N"),
    "remainders": _with_count("N" + "%2" * 45),
    "comparisons": _with_count("(0<" * 60 + "N" + "<1)" * 60),
    "comparisons in a rate": BEETLES.replace("r * N\n", "(0<" * 60 + "N" + "<1)" * 60 + "\n"),
    "reactions": BEETLES.replace("birth:", "0 -> N @ 1\n" * 5000),
    "shapes": BEETLES + "[shapes]\nr = [100000, 100000]",
    "elements": _with_count("r[9999,9999]"),
    "matrices": BEETLES.replace("LogNormal(0, 1)", "LKJCholesky(100000, 1)"),
    "arrays": MAP.replace('[step]\nN = "', DOUBLING + 'N = "sum(a60) * '),
}


@pytest.mark.parametrize("kind", ENORMOUS)
def test_enormous_or_deep_input_is_refused_at_once(tmp_path, kind):
    (tmp_path / "m.toml").write_text(ENORMOUS[kind])
    began = time.process_time()
    with pytest.raises(jp.JaxpopError, match="m.toml") as refusal:
        jp.read_model(tmp_path / "m.toml")
    # Unguarded, each of these takes minutes or all the memory, so this is no test of speed.
    assert time.process_time() - began < 20 and len(str(refusal.value)) < 600


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.sampled_from([BEETLES, MAP]), st.integers(0, 170), st.integers(0, 4), st.data())
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused_in_our_own_words(text, place, n_lost, data):
    slip = data.draw(st.text("\"'[]{}()=,.#\n N0-^e", max_size=4))
    with contextlib.suppress(jp.JaxpopError):
        model, priors = model_of_text(text[:place] + slip + text[place + n_lost :], "m.toml")
        assert set(model.parameters) == set(priors)
