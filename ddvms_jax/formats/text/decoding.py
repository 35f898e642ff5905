"""The text of a file, in whatever encoding it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from ddvms_jax.data.limits import check_size

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    check_size((path.stat().st_size,), f"Parsing {path}", "Convert it to .npy or HDF5")
    text = decoded(path.read_bytes())
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is a binary file")
    return text.rstrip("\0\x1a")


def decoded(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:4096].count(0) > len(raw[:4096]) / 3:
        encoding = "utf-16-le" if raw[1:4096:2].count(0) > raw[:4096:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page. Only headings can come out oddly.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        text = re.sub("[\ufeff\u200b]", "", text)
    return text
