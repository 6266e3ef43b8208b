"""Every Python block in the README and the manual runs. ``.ci/run`` runs the shell blocks."""

import doctest
import re
import subprocess
import sys

import pytest

import scipy_irn
from scipy_irn._problem.endings import Status
from scipy_irn._protocol.observers import COLUMNS
from scipy_irn._protocol.options import HONOURED, IGNORED
from scipy_irn._steps.constants import Constants
from tests.support import ROOT, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"many.md": pytest.mark.slow}  # it compiles the loop of `minimize_many`


@pytest.mark.filterwarnings("ignore", "error::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=SLOW_PAGES.get(page.name, ())) for page in PAGES],
)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(\S*)[^\n]*\n(.*?)^```$", page.read_text(), re.S | re.M)
    assert all(kind in ("python", "sh") or kind.startswith("{") for kind, _ in blocks)
    code = [text for kind, text in blocks if kind == "python"]
    for module in re.findall(r"^(?:import|from) (\w+)", "\n".join(code), re.M):
        need(module)
    names = {"__name__": "__main__"}
    for text in code:
        exec(compile(text, page.name, "exec"), names)


def test_the_first_fit_prints_what_its_page_shows(capsys, tmp_path, monkeypatch):
    need("matplotlib")
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs" / "first-fit.md").read_text(), {}
    exec("".join(re.findall(r"^```python\n(.*?)^```$", page, re.S | re.M)), names)
    shown = re.findall(r"^```{code-block} text\n(.*?)^```$", page, re.S | re.M)
    assert capsys.readouterr().out == "".join(shown)


def test_the_page_of_messages_has_every_failure_and_quotes_only_real_messages():
    source = "".join(path.read_text() for path in (ROOT / "scipy_irn").rglob("*.py"))
    lines = (ROOT / "docs" / "messages.md").read_text().splitlines()
    rows = [line[2:].split(" | ") for line in lines if line.startswith("| ")]
    for quotes, *_ in (row for row in rows if row[-1] != "What to do |"):
        for quote in quotes.removeprefix("… ").split(", "):
            assert quote in source
    assert {int(row[1]) for row in rows if row[1].isdigit()} == set(Status) - {Status.SUCCESS}


def test_the_docstring_example_runs():
    (example,) = doctest.DocTestFinder(recurse=False).find(
        scipy_irn.irn_hybrid, module=False, globs={}
    )
    assert doctest.DocTestRunner().run(example) == (0, 3)


def test_every_option_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    for name in {*HONOURED, *Constants._fields}:
        assert re.search(rf"\b{name}\b", scipy_irn.irn_hybrid.__doc__), name
    for name in {*HONOURED, *IGNORED, *Constants._fields, *COLUMNS.names}:
        assert f"`{name}`" in manual, name


def test_mypy_accepts_a_typed_call_and_knows_its_result(tmp_path):
    need("mypy")
    (tmp_path / "user.py").write_text(
        "import numpy as np\n"
        "from scipy.optimize import minimize, rosen, rosen_der\n"
        "from scipy_irn import check_derivatives, irn_hybrid\n"
        "result = minimize(rosen, np.zeros(3), jac=rosen_der, method=irn_hybrid)\n"
        "fine: bool = result.success and check_derivatives(rosen, [0.0, 1.0], jac=rosen_der)\n"
        "reveal_type(result)\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
    assert "OptimizeResult" in checked.stdout
