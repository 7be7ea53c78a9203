"""Between the points that users see, arrays or lists of them, and the flat vectors inside."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vicvx.arrays import Vector, real_array
from vicvx.errors import InputError


class ArrayLayout:
    """One array, flattened in C order."""

    def __init__(self, shape: tuple[int, ...], *, symmetric: bool = False) -> None:
        self.shape, self.size, self._symmetric = shape, math.prod(shape), symmetric
        if not self.size:
            raise InputError(f"X has no components: its shape is {shape}")

    def flatten(self, value: Any, name: str) -> Vector:
        """A flat float copy of `value`."""
        array = real_array(value, name)
        if array.shape != self.shape and not (self.size == 1 == array.size and array.ndim <= 1):
            raise InputError(
                f"{name} has shape {array.shape}, but X's points have shape {self.shape}"
            )
        return array.ravel()

    def unflatten(self, flat: Vector) -> Any:
        """The point in the user's shape. It may share memory with `flat`."""
        array = flat.reshape(self.shape)
        return (array + array.mT) / 2 if self._symmetric else array

    def subscript(self, index: int) -> str:
        """How the user would pick this flat entry, such as "[2, 0]"."""
        place = ", ".join(str(int(i)) for i in np.unravel_index(index, self.shape))
        return f"[{place}]" if place else ""


class ListLayout:
    """A list with one entry for each variable or factor."""

    def __init__(self, parts: Sequence["Layout"]) -> None:
        self._parts = tuple(parts)
        self.shape: list[Any] = [part.shape for part in parts]
        self.offsets = np.cumsum([0] + [part.size for part in parts]).tolist()
        self.size: int = self.offsets[-1]

    def flatten(self, value: Any, name: str) -> Vector:
        is_sequence = isinstance(value, list | tuple) or np.ndim(value) > 0
        if not is_sequence or len(value) != len(self._parts):
            found = f"has length {len(value)}" if is_sequence else f"is {value!r}"
            raise InputError(f"{name} {found}, but X's points are lists with shapes {self.shape}")
        parts = enumerate(zip(self._parts, value, strict=True))
        return np.concatenate([part.flatten(item, f"{name}[{i}]") for i, (part, item) in parts])

    def unflatten(self, flat: Vector) -> Any:
        pieces = zip(self._parts, self.offsets, strict=False)
        return [part.unflatten(flat[start : start + part.size]) for part, start in pieces]

    def subscript(self, index: int) -> str:
        part = int(np.searchsorted(self.offsets, index, side="right")) - 1
        return f"[{part}]" + self._parts[part].subscript(index - self.offsets[part])


Layout = ArrayLayout | ListLayout
