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
_SPACERS = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))")  # Between groups of digits.
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)

Line = tuple[int, list[str]]
"""Its number in the file, and its cells."""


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
    # Two columns of whole numbers are also one column with decimal commas.
    pairs = [re.fullmatch(r"-?(\d+)(?:,(\d+))?", line.strip()) for line in lines]
    if all(pairs) and "," in text:
        fractions = [pair[1] == "0" and len(pair[2] or "") > 1 for pair in pairs if pair]
        if len(lines) > 2 or any(fractions) or all(pair and pair[1] == "0" for pair in pairs):
            raise ValueError(
                f"{lines[0]!r} may be one number or two; write decimal points for one column, or a "
                "space after each comma for two"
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
    texts = [line for _, line in numbered]
    delimiter = _delimiter([line for line in texts if not _is_label(line)] or texts)
    rows = [_cells(line, delimiter) for _, line in numbered]
    # A spreadsheet saves the empty columns around a table too.
    used = [i for row in rows for i, cell in enumerate(row) if cell]
    rows = [row[min(used, default=0) : max(used, default=0) + 1] for row in rows]
    lines = _without_labels(
        [(number, row) for (number, _), row in zip(numbered, rows, strict=True)]
    )
    separator = _thousands_separator(lines, delimiter)
    values = []
    for number, row in lines:
        plain = [_SPACERS.sub("", cell).replace(separator, "").replace(",", ".") for cell in row]
        for cell, text in zip(row, plain, strict=True):
            if not _NUMBER.fullmatch(text):
                raise ValueError(f"line {number}: {cell!r} is not a number; keep only the numbers")
        if len(row) != len(lines[0][1]):
            raise ValueError(f"line {number} has {len(row)} numbers, the first {len(lines[0][1])}")
        values.append([float(text) for text in plain])
    _refuse_counting([row for _, row in lines])
    return np.array(values)


def _is_label(cell: str) -> bool:
    return bool(re.match(r"[^\W\d]", cell)) and not _NUMBER.fullmatch(cell)


def _without_labels(lines: list[Line]) -> list[Line]:
    """Drop titles, and a header row and an index column that can be nothing else."""
    index = False
    while len(lines) > 1:
        head, below = lines[0][1], lines[1][1]
        corner = len(head) == len(below) > 1 and not head[0] and all(head[1:]) and all(below)
        counting = corner and _counts(head[1:]) and _counts([row[0] for _, row in lines[1:]])
        if not (
            counting
            or all(_is_label(cell) for cell in head if cell)
            or _is_label(" ".join(head))
            and len(head) != len(below)
        ):
            break
        index, lines = corner, lines[1:]
    if index or all(len(row) > 1 and _is_label(row[0]) for _, row in lines):
        lines = [(number, row[1:]) for number, row in lines]
    return lines


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _refuse_counting(rows: list[list[str]]) -> None:
    for name, kind, table in (
        ("row", "a header", rows),
        ("column", "an index", list(map(list, zip(*rows, strict=True)))),
    ):
        first, rest = table[0], [cell for line in table[1:] for cell in line]
        fractions = not all(cell.lstrip("-").isdecimal() for cell in rest)
        if (
            rest
            and len(first) > 1
            and _counts(first)
            and (fractions or (len(first) > 2 and first[0] == "0"))
        ):
            raise ValueError(
                f"its first {name}, {' '.join(first[:4])}{' …' * (len(first) > 4)}, may be {kind} "
                f"or taps of the kernel; remove it if it is {kind}, or write its numbers as "
                f"{first[0]}.0 and so on if they are taps"
            )


def _thousands_separator(lines: list[Line], delimiter: str | None) -> str:
    """ "," or "." if it groups digits in this table, and otherwise nothing."""
    cells = [(number, cell) for number, row in lines for cell in row if cell.strip("-+0.,")]
    for number, cell in ((number, cell) for number, row in lines for cell in row):
        if delimiter == "," and re.fullmatch(r"0\d\d", cell):
            raise ValueError(
                f"line {number}: {cell!r} may be a number, or the rest of one with a thousands "
                "separator or a decimal comma; write the numbers without commas in them"
            )
    for mark, other in (",.", ".,"):
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
        marked = [(number, cell) for number, cell in cells if mark in cell]
        if not marked or not all(grouped.fullmatch(cell) for _, cell in marked):
            continue
        if any(cell.count(mark) > 1 for _, cell in marked) or any(
            other in cell for _, cell in cells
        ):
            return mark
        # If all have one, the readings differ only in scale. Between commas, points are decimal.
        if len(marked) < len(cells) and (mark, delimiter) != (".", ","):
            number, cell = marked[0]
            raise ValueError(
                f"line {number}: {cell!r} may be {cell.replace(mark, '')}, with a thousands "
                f"separator, or the decimal {float(cell.replace(',', '.')):g}; remove the "
                "separators, or add a decimal place"
            )
    return ""
