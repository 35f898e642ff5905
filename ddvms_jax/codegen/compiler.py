"""Build a shared library with the user's C compiler."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

#: Clang for Windows refuses these, and no compiler there needs them.
_ON_UNIX = ("-fPIC", "-fvisibility=hidden", "-lm")


class CompilerError(Exception):
    """Its message is the cause."""


def build_library(sources: Mapping[str, str], arguments: Sequence[str], suffix: str) -> bytes:
    """`sources` are the files' texts by name, and `arguments` say which to compile."""
    compiler = _find_compiler()
    options = ["-std=c99", "-O2", "-shared", *arguments, *_ON_UNIX * (sys.platform != "win32")]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, "ascii")
        library = Path(folder, f"library{suffix}")
        command = [*compiler, *options, "-o", library.name]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not library.exists():
            raise CompilerError(f"{compiler[0]} failed ({' '.join(done.stderr.split())[:200]})")
        return library.read_bytes()


def _find_compiler() -> list[str]:
    """The one that CC names, with its options, or else the first usual one."""
    given = os.environ.get("CC", "").strip()
    for program, *options in _commands(given) if given else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(program):
            return [os.path.abspath(found), *options]
    raise CompilerError(
        f"CC is {given}, which was not found" if given else "no C compiler was found"
    )


def _commands(text: str) -> list[list[str]]:
    """What it may mean. As on Windows, a path may hold backslashes, and spaces without quotes."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "\\" if "\\ " in text else ""  # only a shell's path has one before a space
    try:
        words = list(lexer)
    except ValueError:  # an apostrophe in a path
        words = text.split()
    return [[" ".join(words[:count]), *words[count:]] for count in range(len(words), 0, -1)]
