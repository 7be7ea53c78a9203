"""Text files of numbers as editors and spreadsheets save them.

What has one meaning is read. Anything else is refused with the file, the line and the cause.
"""

import csv
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

from vicvx.errors import InputError

FileName = str | os.PathLike[str]

FINITE = sys.float_info.max
GAP = r"""[\s,;|"']"""  # what may stand between two fields
PLAIN = str.maketrans("−“”", '-""', "\x1a\ufeff")  # without DOS's end mark, or a byte-order mark
SEPARATOR = re.compile(rf"""{GAP}*[\w.+-]+["']? *([,;|]?)""")  # it follows the first field
REMARK = re.compile(r"(?<=\t;)\t+[^\W\d].*")  # words in a column after the closing semicolon
DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
KNOWN_SHARE = 0.6  # of a heading's names; a sentence about the columns has more other words


class Line(NamedTuple):
    where: str
    text: str
    comment: str

    @property
    def is_prose(self) -> bool:
        """Whether at most half of its words are numbers. An empty line counts too."""
        words = re.sub(GAP, " ", REMARK.sub("", self.text).replace(" :", " ")).split()
        return 2 * sum(not math.isnan(as_float(word)) for word in words) <= len(words)


class Columns(NamedTuple):
    """`names` has the usual columns in their order, each with a pattern for its name."""

    names: Mapping[str, str]
    needed: tuple[str, ...]
    widths: tuple[int, ...]  # of rows whose meaning is clear without a heading

    def named_in(self, heading: str) -> list[str] | None:
        """None if that is no heading. A column that we do not know gets the name ""."""
        text = re.sub(r"\(.*?\)|\[.*?\]|[\"']", "", heading)  # units
        text = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.-]", "_", text).lower()
        cells = [cell for cell in re.split(r"[\t,;|]", text) if cell.strip()]
        if len(cells) < len(self.needed):
            phrases = "|".join(self.names.values())
            cells = re.findall(rf"(?:{phrases})(?![^\s,;|])|[^\s,;|]+", text)
        found = [self._name_of(" ".join(cell.replace("_", " ").split())) for cell in cells]
        known = len(set(found) - {""})
        if known < KNOWN_SHARE * len(self.needed) or found.count("") > known / KNOWN_SHARE - known:
            return None
        usual = dict(enumerate(self.names))
        unnamed = set(self.needed) - set(found)  # such a one may still be in its usual place
        return [
            name or (usual[i] if usual.get(i) in unnamed else "") for i, name in enumerate(found)
        ]

    def _name_of(self, cell: str) -> str:
        names = self.names.items()
        return next((name for name, pattern in names if re.search(rf"\b({pattern})\b", cell)), "")


class TextFile:
    """A file's <KEY> value pairs, and its other lines. A comment starts with ~ or #."""

    def __init__(self, path: FileName) -> None:
        self.path, self.metadata, self.lines = path, dict[str, str](), list[Line]()
        for number, whole in enumerate(re.split(r"\r\n|\r|\n", _text(path)), 1):
            text, *comment = re.split(r"[~#]+", whole)
            if tag := re.match(rf"{GAP}*<([^>]*)>{GAP}*([^<]*?){GAP}*$", text):
                self.metadata["_".join(re.findall(r"[A-Z]+", tag[1].upper()))], text = tag[2], ""
            text = "" if re.fullmatch(f"{GAP}*", text) else text
            self.lines.append(Line(f"{path}, line {number}", text, "".join(comment[:1])))

    def number(self, key: str, default: float) -> float:
        text = self.metadata.get(key.replace(" ", "_"))
        return amount(with_points([text])[0], f"{self.path}, <{key}>") if text else default

    def table(self, columns: Columns) -> list[tuple[str, dict[str, str]]]:
        """Each row's place, and its fields by the names of their columns."""
        rows = list(self._rows(columns))
        fields = iter(with_points([field for _, row in rows for field in row.values()]))
        return [(where, {name: next(fields) for name in row}) for where, row in rows]

    def _rows(self, columns: Columns) -> Iterator[tuple[str, dict[str, str]]]:
        data = [line for line in dropwhile(lambda line: line.is_prose, self.lines) if line.text]
        heading, has_begun = None, False
        for line in self.lines:
            if line.is_prose:
                if names := columns.named_in(REMARK.sub("", line.text or line.comment)):
                    heading = _Heading(line.where, names)
                if names or not (has_begun and line.text):
                    continue
            has_begun = True
            for record in _records(REMARK.sub("", line.text)):
                heading = heading or _usual_heading(columns, record, line.where)
                may_be_cut = len(data) > 1 and line is data[-1] and self._is_open(data[-2], line)
                if row := heading.row(columns, record, line.where, may_be_cut=may_be_cut):
                    yield line.where, row

    def _is_open(self, before: Line, last: Line) -> bool:
        """Whether the last row lacks the line end, or the semicolon that the one before has."""
        return ";" not in last.text and (last is self.lines[-1] or ";" in before.text)


class _Heading(NamedTuple):
    where: str
    names: list[str]

    def row(self, columns: Columns, record: str, where: str, *, may_be_cut: bool) -> dict[str, str]:
        """Two tabs in a row are mere spacing, unless the count of fields shows an empty one."""
        for name in columns.needed:
            if (count := self.names.count(name)) != 1:
                raise InputError(f"{self.where}: the heading has {count} columns for the {name}")
        cells, width = [cell.strip() for cell in record.strip().split("\t")], len(self.names)
        fields = cells if len(cells) == width else record.split()
        row = dict(zip(self.names, fields, strict=False))
        if len(fields) < width and may_be_cut:
            is_whole = all(name in row for name in columns.needed)
            outcome = "read as far as it goes" if is_whole else "left out"
            warn(f"{where}: the last line is cut short, so it is {outcome}")
            return row if is_whole else {}
        if len(fields) != width:
            cause = "is one missing" if len(fields) < width else "is there a gap inside a number"
            line = self.where.rpartition(", ")[2]
            raise InputError(
                f"{where}: there are {len(fields)} fields, but {line} has {width} columns; "
                f"{cause}? {' '.join(fields)!r}"
            )
        return row


def _usual_heading(columns: Columns, record: str, where: str) -> _Heading:
    width, names = len(record.split()), list(columns.names)
    if width not in columns.widths:
        raise InputError(
            f"{where}: there are {width} fields, and no heading says what they are; the usual "
            f"columns are {', '.join(names[: max(columns.widths)])}"
        )
    return _Heading(where, names[:width])


def _records(line: str) -> list[str]:
    """With tabs or spaces between their fields. A semicolon that separates none closes a record."""
    if (start := SEPARATOR.match(line)) and start[1]:
        line = "\t".join(next(csv.reader([line], delimiter=start[1], skipinitialspace=True)))
    return [record for record in re.sub("[\"']", "", line).split(";") if record.strip()]


def with_points(fields: list[str]) -> list[str]:
    """Commas are decimal if no number has a point, and some comma cannot mark thousands."""
    commas = {field for field in fields if "," in field and DECIMAL_COMMA.fullmatch(field)}
    if all(map(THOUSANDS.fullmatch, commas)) or any(re.search(r"\d\.\d", each) for each in fields):
        return fields
    return [field.replace(",", ".") if field in commas else field for field in fields]


def as_float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def amount(text: str, where: str, least: float = 0.0, most: float = FINITE) -> float:
    value = as_float(text)
    if not least <= value <= most:
        kind = "a number" if least else "a number of at least 0"
        raise InputError(f"{where}: expected {kind}, such as 1234.5, not {text!r}")
    return value


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _text(path: FileName) -> str:
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except TypeError:
        raise InputError(f"expected the name of a file, not {type(path).__name__}") from None
    # JSON's rule tells the kinds of Unicode apart. A legacy code page can only garble comments.
    text = raw.decode(json.detect_encoding(raw), errors="replace").rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not plain text: unpack it, or save it as UTF-8")
    return text.translate(PLAIN)
