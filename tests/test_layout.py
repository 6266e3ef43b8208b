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
# The aim is 15,000 lines and 8,300 statements. Lower these as the package shrinks.
MOST_LINES, MOST_STATEMENTS = 23_600, 13_380
MOST_WORDS = 15_000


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


def is_statement(node):
    """Imports and docstrings do not count, so neither joining lines nor dropping words helps."""
    is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    is_import = isinstance(node, ast.Import | ast.ImportFrom)
    return isinstance(node, ast.stmt) and not (is_text or is_import)


def test_the_package_does_not_grow():
    texts = [path.read_text(encoding="utf-8") for path in SOURCES]
    assert sum(text.count("\n") for text in texts) <= MOST_LINES
    nodes = (node for text in texts for node in ast.walk(ast.parse(text)))
    assert sum(map(is_statement, nodes)) <= MOST_STATEMENTS


def test_the_manual_stays_short():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) <= MOST_WORDS
