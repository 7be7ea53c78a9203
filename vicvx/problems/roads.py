"""Road networks with the link times of the Bureau of Public Roads.

time = free_time · (1 + b · (flow / capacity)^power) + fixed_cost
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from vicvx.arrays import Mask, Matrix, Vector, number
from vicvx.errors import InputError
from vicvx.networks import tntp
from vicvx.networks.flows import Flows
from vicvx.networks.text_file import FileName, TextFile


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RoadNetwork:
    """What `read_tntp` returns: `F`, `jac` and `X` for `solve`, and the data behind them.

    Attributes
    ----------
    tail, head, capacity, free_time, b, power, link_type : ndarray
        An entry for each link, in the file's order. An infinite `free_time` closes a link.
    fixed_cost : ndarray
        The weighted toll and length.
    demand, no_through
        As in `Flows`.
    positions : dict
        Each node's (x, y), if there was a node file.
    """

    tail: NDArray[np.int64]
    head: NDArray[np.int64]
    capacity: Vector
    free_time: Vector
    b: Vector | float = 0.15
    power: Vector | float = 4.0
    link_type: Vector | float = np.nan
    fixed_cost: Vector | float = 0.0
    demand: dict[tuple[int, int], float]
    no_through: tuple[int, ...] = ()
    positions: dict[int, tuple[float, float]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<RoadNetwork of {self.tail.size} links and {len(self.demand)} pairs>"

    @cached_property
    def X(self) -> Flows:
        """A closed link starts at a node that nothing leads to, so it keeps its place in x."""
        links = zip(self.tail.tolist(), self._is_open, strict=True)
        tail = [node if is_open else "closed" for node, is_open in links]
        return Flows(tail, self.head, self.demand, no_through=self.no_through)

    def F(self, flow: Vector) -> Vector:
        """The link times. That of a closed link is only its fixed cost, since nobody can use it."""
        congestion = self.b * (np.maximum(flow, 0) / self._capacity) ** self.power
        times: Vector = self._free_time * (1 + congestion) + self.fixed_cost
        return times

    def jac(self, flow: Vector) -> Matrix:
        load = np.maximum(flow, 0) / self._capacity
        # A power below 1 has no slope at 0, so an empty link takes the slope at its capacity.
        load = np.where((load == 0) & (self.power < 1), 1.0, load)
        growth = self.b * self.power * load ** (self.power - 1) / self._capacity
        return sp.diags_array(self._free_time * growth, format="csr")

    @cached_property
    def _is_open(self) -> Mask:
        return np.isfinite(self.free_time)

    @cached_property
    def _free_time(self) -> Vector:
        return np.where(self._is_open, self.free_time, 0.0)

    @cached_property
    def _capacity(self) -> Vector:
        """The reader allows a capacity of 0 only where the time does not depend on it."""
        return np.where(self.capacity > 0, self.capacity, np.inf)


def read_tntp(
    network: FileName,
    trips: FileName,
    nodes: FileName | None = None,
    *,
    toll_weight: float | None = None,
    length_weight: float | None = None,
) -> RoadNetwork:
    """Read a network in the TNTP format of Transportation Networks for Research.

    Parameters
    ----------
    network, trips, nodes : paths
        The files of links, of trips and, for drawing, of the nodes' positions.
    toll_weight, length_weight : float, optional
        The time that a unit of toll or of length is worth. By default the files' `<TOLL FACTOR>`
        and `<DISTANCE FACTOR>`, or 0.

    Returns
    -------
    RoadNetwork
        With `F`, `jac` and `X` for `solve`, and the files' columns.

    Raises
    ------
    InputError
        If a line has no clear meaning. It names the file, the line and the cause.
    """
    link_file = TextFile(network)
    columns = map(np.array, zip(*tntp.read_links(link_file), strict=True))
    tail, head, capacity, length, free_time, b, power, toll, link_type = columns
    trip_file = TextFile(trips)

    def weight(given: float | None, name: str, key: str) -> float:
        if given is not None:
            return number(given, name)
        return trip_file.number(key, link_file.number(key, 0.0))

    toll_cost = weight(toll_weight, "toll_weight", "TOLL FACTOR") * toll
    per_length = weight(length_weight, "length_weight", "DISTANCE FACTOR")
    if per_length and np.isnan(length).any():
        raise InputError(f"{network} has no column of lengths, so length_weight must be 0")
    labels = np.union1d(tail, head)
    return RoadNetwork(
        tail=tail,
        head=head,
        capacity=capacity,
        free_time=free_time,
        b=b,
        power=power,
        link_type=link_type,
        fixed_cost=toll_cost + per_length * np.nan_to_num(length),
        demand=tntp.read_trips(trip_file),
        no_through=tuple(labels[labels < link_file.number("FIRST THRU NODE", -np.inf)].tolist()),
        positions={} if nodes is None else tntp.read_positions(TextFile(nodes)),
    )
