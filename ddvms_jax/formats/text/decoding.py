"""The text of a file, in whatever encoding it was saved."""

import codecs
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ddvms_jax.data.limits import check_size

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
_BLOCK_BYTES = 2**20


def read_text(path: Path) -> str:
    _check_length(path.stat().st_size, path)
    if path.suffix.lower() in COMPRESSED:
        # A stream states no size that can be trusted, so it is counted without being kept.
        with open_bytes(path) as file:
            size = 0
            while block := file.read(_BLOCK_BYTES):
                _check_length(size := size + len(block), path)
    with open_bytes(path) as file:
        text = decode_text(file.read())
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is a binary file")
    return text.rstrip("\0\x1a")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """A compressed file gives those of its content."""
    if path.suffix.lower() == ".zip":
        check_archive(path)  # pandas unpacks it whole
    if path.suffix.lower() in COMPRESSED:
        from pandas.io.common import get_handle

        with get_handle(path, "rb", compression="infer", is_text=False) as handles:
            yield handles.handle
    else:
        with path.open("rb") as file:
            yield file


def check_archive(path: Path) -> None:
    """A zip archive unpacks to no more than it states."""
    with zipfile.ZipFile(path) as archive:
        _check_length(sum(member.file_size for member in archive.infolist()), path)


def _check_length(size: int, path: Path) -> None:
    check_size((size,), f"Parsing {path}", "Convert it to .npy or HDF5")


def decode_text(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:4096].count(0) > len(raw[:4096]) / 3:
        encoding = "utf-16-le" if raw[1:4096:2].count(0) > raw[:4096:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page. Only headings can come out oddly.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return normalise(text)


def normalise(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        text = re.sub("[\ufeff\u200b]", "", text)
    return text
