"""A table of numbers in a text file, as a spreadsheet or a person writes it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"(^| )#( .*|$)")  # Without the space it is an error, such as #DIV/0!
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are ASCII in every code page, and a comment may be lost.
    return data.decode(encoding, errors="replace").replace("\u2212", "-").rstrip("\x1a")


def _delimiter(lines: list[str]) -> str | None:
    """None stands for white space."""
    text = "\n".join(line.strip() for line in lines)
    if mark := next((mark for mark in ";|\t" if mark in text), None):
        return mark
    if re.search(r"[^,\s][^\S\n]+[^,\s]", text):
        return None
    if all(re.fullmatch(r"-?0(,\d+)?", line.strip()) for line in lines) and "," in text:
        raise ValueError(
            f"{lines[0]!r} may be one number or two; write decimal points, or end the line with ';'"
        )
    return ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def read_table(path: Path) -> np.ndarray:
    numbered = [
        (number, content)
        for number, line in enumerate(_decode(path.read_bytes()).splitlines(), 1)
        if (content := _COMMENT.sub("", line)).strip(' \t\xa0,;"')
        and not content.lower().lstrip('"').startswith("sep=")
    ]
    if not numbered:
        raise ValueError("it holds no numbers")
    delimiter = _delimiter([line for _, line in numbered])
    rows = [_cells(line, delimiter) for _, line in numbered]
    # A spreadsheet saves the empty columns around a table too.
    used = [i for row in rows for i, cell in enumerate(row) if cell]
    rows = [row[min(used, default=0) : max(used, default=0) + 1] for row in rows]
    for (number, _), row in zip(numbered, rows, strict=True):
        for cell in row:
            if not _NUMBER.fullmatch(cell.replace(",", ".")):
                raise ValueError(f"line {number}: {cell!r} is not a number; keep only the numbers")
        if len(row) != len(rows[0]):
            raise ValueError(f"line {number} has {len(row)} numbers, the first {len(rows[0])}")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
