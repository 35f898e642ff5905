import re
import shutil

import nbformat
import pytest
from nbclient import NotebookClient
from pages import BLOCK, PAGES, ROOT, run

import ddvms_jax as dv

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SLOW = {"solver-folder.md", "control.md", "paper.md", "turbulence.md", "training.md", "files.md"}
WITH_CODE = [
    pytest.param(page, marks=[pytest.mark.sweep] * (page.name in SLOW))
    for page in PAGES
    if BLOCK.search(page.read_text())
]


def first_words(output):
    """The figures, and the finer choices of a fit, may differ between machines."""
    return re.findall(r"[A-Za-z]{2,}", output.partition("\n")[0])[:6]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: f"{p.parent.name}/{p.name}")
def test_the_code_on_a_page_runs_and_gives_what_the_page_shows(page):
    text = page.read_text()
    for peer in re.findall(r"^(?:import|from) (opinf|pydmd|pymor)", text, re.MULTILINE):
        pytest.importorskip(peer, reason="the bench extra is not installed")
    if "icoFoam" in text and not shutil.which("icoFoam"):
        pytest.skip("OpenFOAM is not installed")
    for block, output, figure in run(page):
        if block["output"] is not None:
            assert first_words(output) == first_words(block["output"]) != []
        if block["picture"]:
            assert any(ax.has_data() for ax in figure.axes)


@pytest.mark.sweep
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


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    for name in [*dv.__all__, *dv.plot.__all__]:
        assert re.search(rf"`(dv\.)?{name}\b", text), name
    documented = re.findall(
        r"::: ddvms_jax\.(\w+)\n", (ROOT / "docs/reference/python.md").read_text()
    )
    assert set(documented) == set(dv.__all__)


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]
