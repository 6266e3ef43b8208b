"""A Jacobian by differences along the axes, never leaving the box."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.jit import Array, Indices
from .._kernels.probes import RETRIES
from .._kernels.vectors import all_finite
from .._problem.box import Box
from .._problem.differences import COMPLEX_STEP, complex_slope, quietly
from .matrices import AnyMatrix, scaled

Read = Callable[[Iterator[Array]], Iterator[Array]]  # from points to the values there


class Columns:
    """Groups of variables that share no row, so that one call differences a whole group."""

    def __init__(self, n: int, pattern: AnyMatrix | None, is_dense: bool) -> None:
        self._n, self._is_dense = n, is_dense
        self._pattern = None if pattern is None else sparse.csc_array(pattern, dtype=float)
        self.groups: list[Any] = list(range(n)) if pattern is None else _colour(self._pattern)

    def assemble(self, changes: Iterator[Array], offsets: Array) -> AnyMatrix:
        """From each group's change in the values, over these offsets. An offset of 0 gives 0."""
        matrix = self._gather(changes)  # this may shorten offsets, so it comes first
        with quietly():
            return scaled(matrix, np.ones(matrix.shape[0]), np.where(offsets, 1.0 / offsets, 0.0))

    def moving(self, offsets: Array) -> list[bool]:
        """Which groups have an offset."""
        if self._pattern is None:
            return (offsets != 0.0).tolist()
        return [bool(offsets[group].any()) for group in self.groups]

    def _gather(self, changes: Iterator[Array]) -> AnyMatrix:
        if self._pattern is not None:
            matrix = self._pattern.copy()
            columns = np.repeat(np.arange(self._n), np.diff(matrix.indptr))
            for group, change in zip(self.groups, changes, strict=True):
                own = np.isin(columns, group)
                matrix.data[own] = change[matrix.indices[own]]
            return sparse.csr_array(matrix)
        if self._is_dense:
            return np.array(list(changes)).T
        found = [(len(change), np.flatnonzero(change), change[change != 0.0]) for change in changes]
        heights, rows, entries = zip(*found, strict=True)
        starts = np.cumsum([0, *map(len, rows)])
        parts = np.concatenate(entries), np.concatenate(rows), starts
        return sparse.csr_array(sparse.csc_array(parts, (heights[0], self._n)))


def _colour(pattern: AnyMatrix) -> list[Indices]:
    """Each variable joins the first group that has none of its rows."""
    taken: list[set[int]] = [set() for _ in range(pattern.shape[0])]
    colours = np.empty(pattern.shape[1], dtype=np.intp)
    for j, rows in enumerate(np.split(pattern.indices, pattern.indptr[1:-1])):
        barred = set().union(*(taken[i] for i in rows))
        colours[j] = colour = next(k for k in range(len(barred) + 1) if k not in barred)
        for i in rows:
            taken[i].add(colour)
    return [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]


class Differencer:
    """Differences of one vector function around x, where its values are ``centre``."""

    def __init__(self, read: Read, columns: Columns, box: Box, x: Array, centre: Array) -> None:
        self._read, self._columns, self._box, self._x, self._centre = read, columns, box, x, centre

    def forward(self, steps: Array) -> AnyMatrix:
        """A step that meets a value that is not finite is turned round, and then shortened."""
        offsets = self._made(self._box.fit(self._x, steps))

        def changes() -> Iterator[Array]:
            for group, change in zip(self._columns.groups, self._changes(offsets), strict=True):
                for factor in RETRIES:
                    if all_finite(change):
                        break
                    offsets[group] = self._made(self._box.fit(self._x, factor * offsets))[group]
                    change = next(self._read(self._points(offsets, [group]))) - self._centre
                yield change

        return self._columns.assemble(changes(), offsets)

    def central(self, steps: Array) -> AnyMatrix:
        """Second order: from both sides, or beside a bound from two points on one."""
        two_sided = steps <= np.minimum(*self._box.room(self._x))
        far = self._made(np.where(two_sided, -steps, self._box.fit(self._x, 2.0 * steps)))
        near = self._made(np.where(two_sided, steps, 0.5 * far))
        with quietly():
            spans = [np.nan_to_num(a * (far - near) / b) for a, b in ((near, far), (far, near))]
        first, second = map(self._columns.assemble, map(self._changes, (near, far)), spans)
        with quietly():
            return first - second

    def _made(self, offsets: Array) -> Array:
        return self._box.clip(self._x + offsets) - self._x

    def _changes(self, offsets: Array) -> Iterator[Array]:
        groups = self._columns.groups
        moves = self._columns.moving(offsets)
        moving = [group for group, does in zip(groups, moves, strict=True) if does]
        values = self._read(self._points(offsets, moving))
        return ((next(values) if does else self._centre) - self._centre for does in moves)

    def _points(self, offsets: Array, groups: list[Any]) -> Iterator[Array]:
        moved = self._box.clip(self._x + offsets)
        for group in groups:
            point = self._x.copy()
            point[group] = moved[group]
            yield point


def by_complex_steps(
    name: str, fun: Callable[[Any], Any], columns: Columns, x: Array, widths: Array, size: int
) -> AnyMatrix:
    steps = COMPLEX_STEP * widths

    def change(group: Any) -> Array:
        z = x.astype(complex)
        z[group] += 1j * steps[group]
        return complex_slope(name, fun(z), (size,), 1.0)

    return columns.assemble(map(change, columns.groups), steps)
