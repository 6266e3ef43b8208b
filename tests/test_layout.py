import ast

from tests.support import ROOT

LAYERS = [
    "_extras",
    "_kernels",
    "_metric",
    "_problem",
    "_subproblem",
    "_steps",
    "_stopping",
    "_solver",
    "_constraints",
    "_protocol",
    "_autodiff",
    "_methods",
    "_many",
]
SOURCES = sorted((ROOT / "scipy_irn").rglob("*.py"))


def imports(path):
    return [
        node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)
    ]


def test_imports_point_down():
    crossings = {
        (path.parent.name, node.module.partition(".")[0])
        for path in SOURCES
        for node in imports(path)
        if node.level == 2
    }
    assert crossings
    assert all(LAYERS.index(source) > LAYERS.index(target) for source, target in crossings)


def test_only_scipys_public_names_are_used():
    for node in (node for path in SOURCES for node in imports(path)):
        if node.level == 0 and node.module.startswith("scipy"):
            parts = node.module.split(".") + [alias.name for alias in node.names]
            assert not any(part.startswith("_") for part in parts)
