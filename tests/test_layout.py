import ast

from tests.support import ROOT

LAYERS = [
    "_extras",
    "_kernels",
    "_problem",
    "_curvature",
    "_steps",
    "_stopping",
    "_constraints",
    "_protocol",
    "_autodiff",
    "_methods",
    "_fitting",
    "_many",
    "_uncertainty",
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


def test_numba_is_used_only_as_documented():
    allowed = {"numba", "numba.extending", "numba.core.errors"}
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        used = {node.module for node in imports(path) if node.level == 0}
        used |= {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
        used |= {node.id for node in nodes if isinstance(node, ast.Name)} & {"eval", "exec"}
        used |= {node.attr for node in nodes if isinstance(node, ast.Attribute)} & {"ctypes"}
        suspect = ("numba", "llvmlite", "ctypes", "eval", "exec")
        assert {name for name in used if name.partition(".")[0] in suspect} <= allowed, path
