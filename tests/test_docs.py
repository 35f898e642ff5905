import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from helpers import ddvms, foam
from nbclient import NotebookClient

import ddvms_jax as dv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.sweep] * ("first" not in path.name))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    text = page.read_text()
    for peer in re.findall(r"^(?:import|from) (opinf|pydmd|pymor)", text, re.MULTILINE):
        pytest.importorskip(peer, reason="the bench extra is not installed")
    if "icoFoam" in text and not shutil.which("icoFoam"):
        pytest.skip("OpenFOAM is not installed")
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    names = {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
            assert program in ("ddvms", "blockMesh", "icoFoam")
            done = ddvms(*arguments) if program == "ddvms" else foam(program, *arguments)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_a_notebook_runs_and_is_stored_with_its_figures(path, tmp_path, monkeypatch):
    def figures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = figures()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures() == stored > 0


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    for name in [*dv.__all__, *dv.plot.__all__]:
        assert re.search(rf"`(dv\.)?{name}\b", text), name


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]
