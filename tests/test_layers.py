import ast
from pathlib import Path

import jaxpop

ROOT = Path(jaxpop.__file__).parent
LAYERS = [
    {"base"}, {"random"}, {"model", "data"}, {"processes"}, {"filters", "sbml"}, {"inference"},
    {"analysis"}, {"catalog", "datasets"}, {"plots"}, {"report"}, {"cli", "__main__"},
]  # fmt: skip
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layers():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imports(path):
            parts = name.split(".")
            assert "_src" not in parts, (path, name)
            if parts == ["jaxpop"]:
                assert RANK[own] >= RANK["catalog"], (path, "uses the public API from below it")
            elif parts[0] == "jaxpop":
                assert RANK[parts[1]] <= RANK[own], (path, name)
                assert own != "catalog" or parts[1] == "catalog", (
                    path,
                    "must use the public API alone",
                )
            if own in ("random", "processes", "filters"):
                assert parts[0] not in ("pandas", "tqdm", "matplotlib"), (path, name)
