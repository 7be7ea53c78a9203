"""The TNTP files of Transportation Networks for Research, read as tables.

The format is described at github.com/bstabler/TransportationNetworks.
"""

import math
import re
from itertools import dropwhile
from typing import NamedTuple

from vicvx.errors import InputError
from vicvx.networks.text_file import (
    FINITE,
    GAP,
    Columns,
    Line,
    TextFile,
    amount,
    as_float,
    warn,
    with_points,
)

LINKS = Columns(
    {
        "tail": "(?:init|initial|tail|from|start|source|origin)(?: ?node)?|a ?node",
        "head": "(?:term|terminal|head|to|end|target|destination)(?: ?node)?|b ?node",
        "capacity": "capacity|cap",
        "length": "length|len|distance|dist",
        "free flow time": "(?:free ?flow |free |ff )?(?:travel )?time|fftt?|f+time|t0",
        "B": "b|alpha",
        "power": "power|beta|exponent",
        "speed": "(?:free ?flow |ff |critical )?speed(?: limit)?",
        "toll": "tolls?",
        "type": "(?:link ?)?type",
        "lanes": "lanes",
    },
    needed=("tail", "head", "capacity", "free flow time", "B", "power"),
    widths=(7, 10),
)
NODES = Columns(
    {
        "node": "^(?:node(?: ?id| number)?|id|n)$|node id",
        "x": "x(?: ?coord(?:inate)?)?|lon|long|lng|longitude|easting",
        "y": "y(?: ?coord(?:inate)?)?|lat|latitude|northing",
    },
    needed=("node", "x", "y"),
    widths=(3,),
)
FIELD = r"""[^\s,;:|"']+"""
ORIGIN = re.compile(rf"{GAP}*origin(?:{GAP}|:)*(\d[\w.]*):?", re.IGNORECASE)
# A comma belongs to the amount, unless the next destination follows it.
ENTRY = re.compile(rf"({FIELD}){GAP}*:{GAP}*({FIELD}(?:,{FIELD}+(?!{GAP}*:))*)")
CUT_ENTRY = re.compile(r"(?:^|(?<=;))\s*\d+\s*:?\s*$")
TOTAL_ROUNDING = 1e-3  # files round their entries after they have added them up


class Link(NamedTuple):
    tail: int
    head: int
    capacity: float
    length: float  # NaN if the file has no such column
    free_time: float
    b: float
    power: float
    toll: float
    type: float


def read_links(file: TextFile) -> list[Link]:
    if trips := next((line for line in file.lines if ORIGIN.match(line.text)), None):
        raise InputError(f"{trips.where}: expected links; is this a trips file?")
    links = [_link(row, where) for where, row in file.table(LINKS)]
    if not links:
        raise InputError(f"{file.path} holds no links")
    declared = file.number("NUMBER OF LINKS", len(links))
    if declared != len(links):
        warn(f"{file.path} declares {declared:.0f} links but holds {len(links)}")
    return links


def _link(row: dict[str, str], where: str) -> Link:
    def read(name: str, most: float = FINITE) -> float:
        return amount(row[name], f"{where}, {name}", most=most)

    tail, head = _node(row["tail"], where), _node(row["head"], where)
    capacity, b, power = read("capacity", most=math.inf), read("B"), read("power")
    length = read("length") if "length" in row else math.nan
    # Munich's file leaves the time out on a link without a capacity, where its others have 0.
    time = read("free flow time", most=math.inf) if capacity or row["free flow time"] else 0.0
    if not capacity and b and power and 0 < time < math.inf:
        raise InputError(
            f"{where}: a link with a time and with B > 0 needs a capacity above zero; "
            "to close it, give it the time inf"
        )
    toll = amount(row.get("toll") or "0", f"{where}, toll", least=-FINITE)
    return Link(tail, head, capacity, length, time, b, power, toll, as_float(row.get("type", "")))


def read_trips(file: TextFile) -> dict[tuple[int, int], float]:
    """Without the trips that are zero. Those of a pair that stands twice are added."""
    places, texts, origin = [], [], None
    for where, line, _ in _without_cut_entry([*dropwhile(_is_title, file.lines)]):
        if opening := ORIGIN.match(line):
            origin, line = _node(opening[1], where), line[opening.end() :]
        if origin is None or not re.fullmatch(f"{GAP}*", ENTRY.sub("", line)):
            raise InputError(f"{where}: expected 'Origin 1', then 'destination : trips;': {line!r}")
        for destination, text in ENTRY.findall(line):
            places.append((where, (origin, _node(destination, where))))
            texts.append(text)
    trips: dict[tuple[int, int], float] = {}
    for (where, pair), text in zip(places, with_points(texts), strict=True):
        if count := amount(text, where):
            trips[pair] = trips.get(pair, 0.0) + count
    if not trips:
        raise InputError(f"{file.path} holds no trips")
    total = math.fsum(trips.values())
    declared = file.number("TOTAL OD FLOW", total)
    if not math.isclose(declared, total, rel_tol=TOTAL_ROUNDING):
        warn(f"{file.path} declares {declared:.10g} trips but holds {total:.10g}")
    return trips


def _is_title(line: Line) -> bool:
    is_entry = re.match(rf"{GAP}*\d+{GAP}*:", line.text)
    return line.is_prose and not (is_entry or ORIGIN.match(line.text))


def _without_cut_entry(lines: list[Line]) -> list[Line]:
    lines = [line for line in lines if line.text]
    if len(lines) < 2 or not CUT_ENTRY.search((last := lines[-1]).text):
        return lines
    warn(f"{last.where}: the last line is cut short, so its last entry is left out")
    return [*lines[:-1], last._replace(text=CUT_ENTRY.sub("", last.text))]


def read_positions(file: TextFile) -> dict[int, tuple[float, float]]:
    positions = {}
    for where, row in file.table(NODES):
        x, y = (amount(row[name], f"{where}, {name}", least=-FINITE) for name in "xy")
        positions[_node(row["node"], where)] = x, y
    if not positions:
        raise InputError(f"{file.path} holds no nodes")
    return positions


def _node(text: str, where: str) -> int:
    if text.isdecimal():
        return int(text)
    if not as_float(text).is_integer():
        raise InputError(f"{where}: expected a node number, not {text!r}")
    return int(float(text))
