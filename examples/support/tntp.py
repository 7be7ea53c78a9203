"""Road networks and trip tables in the TNTP format of Transportation Networks for Research."""

import codecs
import math
import re
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

LINK_COLUMNS = ("tail", "head", "capacity", "length", "free flow time", "B", "power")


class TrafficError(ValueError):
    """A file cannot be read, or its trips cannot be made."""


@dataclass
class Network:
    """A link takes the time free_time + delay · flow^power."""

    tail: np.ndarray
    head: np.ndarray
    free_time: np.ndarray
    delay: np.ndarray
    power: np.ndarray
    first_through: int = 0  # traffic may start or end at lower nodes, but not pass through them


def read_network(path):
    metadata, lines = _read(path)
    rows = []
    for where, line in lines:
        for record in filter(str.strip, line.split(";")):
            if len(fields := record.split()) < len(LINK_COLUMNS):
                raise TrafficError(f"{where}: a link needs {', '.join(LINK_COLUMNS)}: {line!r}")
            tail, head = (_node(field, where) for field in fields[:2])
            capacity, _, time, b, power = (_amount(field, where) for field in fields[2:7])
            if not capacity and b and power:
                raise TrafficError(f"{where}: a link with B > 0 needs a capacity above zero")
            rows.append((tail, head, time, time * b / capacity**power if b else 0.0, power))
    if not rows:
        raise TrafficError(f"{path} holds no links")
    if (declared := metadata.get("NUMBER OF LINKS", str(len(rows)))) != str(len(rows)):
        print(f"warning: {path} declares {declared} links but holds {len(rows)}", file=sys.stderr)
    first_through = _node(metadata.get("FIRST THRU NODE", "0"), f"{path}, <FIRST THRU NODE>")
    return Network(*map(np.array, zip(*rows, strict=True)), first_through)


def read_trips(path):
    """The trips by (origin, destination), without those that are zero or stay in their zone."""
    trips, origin = Counter(), None
    for where, line in _read(path)[1]:
        if opening := re.match(r"(?i)origin\s*([^\s;:]+)[;:]?", line):
            origin, line = _node(opening[1], where), line[opening.end() :]
        entry = r"([^\s;:]+)\s*:\s*([^\s;:]+)"
        if re.sub(entry, "", line).replace(";", "").strip() or origin is None:
            raise TrafficError(
                f"{where}: expected 'Origin 1', then 'destination : trips;': {line!r}"
            )
        for destination, amount in re.findall(entry, line):
            trips[origin, _node(destination, where)] += _amount(amount, where)
    trips = {pair: amount for pair, amount in trips.items() if amount and pair[0] != pair[1]}
    if not trips:
        raise TrafficError(f"{path} holds no trips")
    return trips


def _read(path):
    """The <KEY> value pairs, and the other lines without comments, each with its place."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise TrafficError(f"cannot read {path}: {error.strerror}") from None
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # The data is ASCII, so a legacy code page can only garble comments.
    text = raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    metadata, lines = {}, []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = re.split(r"[~#]", line)[0].replace("\x1a", "").strip()
        if tag := re.match(r"<([^>]*)>(.*)", line):
            metadata[" ".join(tag[1].upper().split())] = tag[2].strip(" \t;")
        elif line.strip("; \t"):
            lines.append((f"{path}, line {number}", line))
    return metadata, lines


def _amount(text, where):
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise TrafficError(
            f"{where}: expected a number of at least 0, such as 1234.5, not {text!r}"
        )
    return value


def _node(text, where):
    if not (value := _amount(text, where)).is_integer():
        raise TrafficError(f"{where}: expected a node number, not {text!r}")
    return int(value)
