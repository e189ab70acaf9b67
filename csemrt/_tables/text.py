"""Opens text however it was saved: any byte-order mark, UTF-16, a code page, any line ends."""

import codecs
import contextlib
import io
import re
from pathlib import Path

from csemrt._core.errors import CsemrtError

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"#\s*(?:en)?coding\s*[:=]\s*([\w-]+)")
_NOT_TEXT = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive: save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet: save it as CSV",
    b"\x1f\x8b\x08": "is compressed with gzip: unpack it",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("csemrt.legacy", _as_windows_1252)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if declared := _DECLARED.match(head):
        with contextlib.suppress(LookupError, UnicodeError):
            if b"# a".decode(declared[1].decode()) == "# a":
                return declared[1].decode()
    return "utf-8-sig"


def open_text(path: Path) -> io.TextIOWrapper:
    """Open for reading, with every line ending in ``\\n``.

    A byte that is not UTF-8 is read as Windows-1252, unless the first line is like
    ``# coding: cp1251``. Numbers, keys and station names are ASCII, so a different code page can
    garble a remark or a title but never a result.
    """
    raw = path.open("rb")
    head = raw.peek(512)[:512]
    for magic, advice in _NOT_TEXT.items():
        if head.startswith(magic):
            raw.close()
            raise CsemrtError(f"{path} {advice}")
    encoding = _encoding(head)
    errors = "csemrt.legacy" if encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(raw, encoding, errors)


def guessed_line(path: Path) -> int | None:
    """The first line, comments aside, that reads as it does only if Windows-1252 is right."""
    raw = path.read_bytes()
    if _encoding(raw[:512]) == "utf-8-sig":
        for number, line in enumerate(raw.splitlines(), 1):
            try:
                line.partition(b"#")[0].decode()
            except UnicodeDecodeError:
                return number
    return None


def read_text(path: Path) -> str:
    """Read a whole file as `open_text` does."""
    with open_text(path) as text:
        return text.read()
