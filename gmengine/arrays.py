"""Array types, and the grouping of rows that lets equal rows share one computation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # float64 throughout, which numpy's own annotations do not carry through its functions
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

LOG_2PI = float(np.log(2 * np.pi))
_DENSE_CODES = 1 << 20
_MANY = 4096  # items


@dataclass(frozen=True)
class Groups:
    """A partition of items, numbered from 0 with no empty group."""

    label: Ints  # (items,)  the group of each item
    example: Ints  # (groups,)  one item of each group

    def __len__(self) -> int:
        return len(self.example)

    @staticmethod
    @lru_cache(maxsize=4)
    def one(items: int) -> "Groups":
        return Groups(np.zeros(items, np.int64), np.zeros(1, np.int64))

    @staticmethod
    def each(items: int) -> "Groups":
        return Groups(np.arange(items), np.arange(items))

    def members(self) -> Iterator[Ints | slice]:
        """The items of each group in turn."""
        if len(self) == 1:
            yield slice(None)
        else:
            order, bounds = self.sorted()
            yield from np.split(order, bounds[1:-1])

    def sorted(self) -> tuple[Ints, Ints]:
        """Items ordered by group, and where each group begins and ends in that order."""
        items = len(self.label)
        if len(self) == 1:
            return np.arange(items), np.array([0, items])
        narrow = self.label.astype(np.uint16) if len(self) <= 1 << 16 else self.label  # 16 bits get a radix sort
        return np.argsort(narrow, kind="stable"), np.concatenate([[0], np.cumsum(np.bincount(self.label))])

    def sums(self, weights: Array) -> Array:
        if len(self) == 1:
            return np.add.reduce(weights, dtype=float, keepdims=True)
        if (firsts := _long_runs(self.label)) is not None:
            return np.bincount(self.label[firsts], np.add.reduceat(weights, firsts, dtype=float), len(self))
        return np.bincount(self.label, weights, len(self)).astype(float, copy=False)

    def refine(self, other: "Groups") -> "Groups":
        """The groups of items that are together in both partitions."""
        if len(other) == 1 or len(self) == len(self.label):
            return self
        return other if len(self) == 1 else group_codes(self.label * len(other) + other.label)


def group_codes(codes: Ints) -> Groups:
    """Groups of equal non-negative integers, in increasing order."""
    if (firsts := _long_runs(codes)) is not None:
        runs = group_codes(codes[firsts])
        if len(runs) == 1:
            return Groups.one(len(codes))
        return Groups(np.repeat(runs.label, np.diff(firsts, append=len(codes))), firsts[runs.example])
    largest = int(codes.max())
    if largest == codes.min():
        return Groups.one(len(codes))
    if largest > min(_DENSE_CODES, 1024 + 16 * len(codes)):
        _, example, label = np.unique(codes, return_index=True, return_inverse=True)
        return Groups(label, example)
    holder = np.full(largest + 1, -1)
    holder[codes] = np.arange(len(codes))
    used = holder >= 0
    return Groups((np.cumsum(used) - 1)[codes], holder[used])


def group_columns(columns: Sequence[Ints], items: int) -> Groups:
    """Groups of items that agree in every column of non-negative integers."""
    groups = Groups.one(items)
    for column in columns:
        groups = groups.refine(group_codes(column))
    return groups


def group_masks(mask: Mask) -> Groups:
    """Groups of equal rows of a boolean matrix."""
    rows, width = mask.shape
    if width % 8:
        mask = np.hstack([mask, np.zeros((rows, -width % 8), bool)])
    packed = np.packbits(mask).reshape(rows, -1)
    if packed.shape[1] <= 2:
        return group_codes(packed.view(f"u{packed.shape[1]}")[:, 0].astype(np.int64))
    words = np.hstack([packed, np.zeros((rows, -packed.shape[1] % 8), np.uint8)]).view(np.uint64)
    order, first = np.lexsort(words.T), np.empty(rows, np.int64)
    ranked = words.take(order, 0)
    is_new = np.append(True, reduce(np.logical_or, (ranked[1:] != ranked[:-1]).T))
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    is_first = first == np.arange(rows)  # numbered as they come, so that a sweep reads their matrices in order
    return Groups((np.cumsum(is_first) - 1)[first], np.flatnonzero(is_first))


def _long_runs(values: Ints) -> Ints | None:
    """Where each run of equal values begins, if they are many and the runs few."""
    if len(values) < _MANY:
        return None
    changes = values[1:] != values[:-1]
    return np.append(0, np.flatnonzero(changes) + 1) if np.count_nonzero(changes) * 16 < len(values) else None


def plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and writeable: the one kind of array that kernels are compiled for."""
    return array if array.flags.carray else np.array(array, order="C")


def log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


def divided(top: Array | float, bottom: Array, least: float = 0.0, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom`, where `bottom` is above `least`."""
    is_above = np.greater(bottom, least)
    if np.count_nonzero(is_above) == is_above.size:
        return top / bottom
    return np.where(is_above, top / np.where(is_above, bottom, 1.0), otherwise)


def wrapped(angles: Array) -> Array:
    """Into (-π, π], by whole turns."""
    return np.asarray(angles - 2 * np.pi * np.ceil(angles / (2 * np.pi) - 0.5))


def as_diagonals(entries: Array) -> Array:
    """Diagonal matrices, whose entries may be infinite."""
    return np.where(np.eye(entries.shape[-1], dtype=bool), entries[..., None], 0.0)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: Array) -> Array:
    return (matrices + transposed(matrices)) / 2


def diagonals(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Slices of the given sizes, laid end to end."""
    slices, start = [], 0
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices
