"""Run the code on a page of the docs. As a script, write its output and pictures into the pages.

A block of `python` or `sh` is run. An `output` block after it holds what it prints, and an image
after that shows what it draws. A wide table goes in a `console` block, which the site does not
wrap. Name pages to refresh only those.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from helpers import ddvms, foam

from ddvms_jax.storage.files import atomic

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(\n```(?:output|console)\n(?P<output>.*?)^```\n)?(\n!\[[^\n]*\]\((?P<picture>[^\n]*?)\))?",
    re.MULTILINE | re.DOTALL,
)


def run(page):
    """Each block, with what it printed and the figure that it left open, if any."""
    import matplotlib.pyplot as plt

    names = {"__name__": "page"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
        for block in BLOCK.finditer(page.read_text()):
            plt.close("all")
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if block["language"] == "python":
                    exec(compile(block["code"], page.name, "exec"), names)
                else:
                    _shell(block["code"])
            output = printed.getvalue().replace(os.getcwd(), ".")
            yield block, output, plt.gcf() if plt.get_fignums() else None
    plt.close("all")


def _shell(code):
    for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
        assert program in ("ddvms", "blockMesh", "icoFoam")
        done = ddvms(*arguments) if program == "ddvms" else foam(program, *arguments)
        assert done.returncode == 0, done.stderr
        print(done.stdout if program == "ddvms" else "", end="")


def refresh(page):
    text, outputs = page.read_text(), []
    for block, output, figure in run(page):
        if block["output"] is not None:
            outputs.append((block.span("output"), output))
        if block["picture"]:
            figure.savefig(page.parent / block["picture"], dpi=100, metadata={"Software": None})
    for (start, stop), output in reversed(outputs):
        text = text[:start] + output + text[stop:]
    with atomic(page) as scratch:
        scratch.write_text(text)


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    shown = [
        page
        for page in PAGES
        if any(x["output"] is not None for x in BLOCK.finditer(page.read_text()))
    ]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or shown:
        refresh(page)
