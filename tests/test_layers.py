"""The package's shape: imports point down its layers, and never round in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxpop

ROOT = Path(jaxpop.__file__).parent
LAYERS = [
    {"core"}, {"random", "distributions"}, {"model", "data", "io"}, {"processes"},
    {"sbml", "steps"},
    {"likelihoods"}, {"priors"}, {"modelfile"}, {"results"}, {"inference"},
    {"predictions"}, {"checks", "comparisons"}, {"catalog", "datasets"}, {"plots"}, {"report"},
    {"cli", "__main__"},
]  # fmt: skip
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imports(path):
    """Every name that a file imports, inside functions and `if TYPE_CHECKING` too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, (path, "has a relative import, which these tests cannot follow")
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {module_name(path): list(imports(path)) for path in ROOT.rglob("*.py")}
FILES = {name: names for name, names in IMPORTS.items() if name != "jaxpop"}


def imported_files(names):
    """`from a import b` reads the file a.b if there is one, and otherwise the file a."""
    return {name if name in FILES else name.rpartition(".")[0] for name in names} & FILES.keys()


def test_imports_point_down_the_layers():
    for module, names in FILES.items():
        own = module.split(".")[1]
        for name in names:
            parts = name.split(".")
            assert "_src" not in parts, (module, name)
            if parts == ["jaxpop"]:
                assert RANK[own] >= RANK["catalog"], (module, "uses the public API from below it")
            elif parts[0] == "jaxpop":
                assert RANK[parts[1]] <= RANK[own], (module, name)
            if own in ("random", "distributions", "processes", "likelihoods", "priors"):
                assert parts[0] not in ("pandas", "tqdm", "matplotlib"), (module, name)


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imported_files(names) for module, names in FILES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxpop.data.counts") < order.index("jaxpop.io.read")

    graph["jaxpop.data.counts"] |= imported_files(["jaxpop.io.read.read_counts"])
    with pytest.raises(graphlib.CycleError):  # so a real one would be found
        graphlib.TopologicalSorter(graph).prepare()


def test_the_stages_never_test_the_type_of_a_likelihood_or_a_process():
    kinds = {
        node.name
        for folder in ("likelihoods", "processes")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    }
    assert {"Closure", "Gillespie"} < kinds
    for path in (ROOT / "inference").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "issubclass",
            ):
                tested = {k.id for k in ast.walk(node.args[1]) if isinstance(k, ast.Name)}
                assert not tested & kinds, (path, node.lineno)


def test_the_tests_and_the_map_of_the_code_follow_the_folders():
    tests = Path(__file__).parent
    for path in tests.rglob("test_*.py"):
        assert (ROOT / path.parent.relative_to(tests)).is_dir(), path
    page = (tests.parent / "docs" / "contributing.md").read_text()
    for folder in (path.parent for path in ROOT.glob("*/**/__init__.py")):
        assert f"{folder.name}/`" in page, folder
