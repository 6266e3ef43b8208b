"""The Jacobian of any vector function, by differences along the axes that never leave the box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import Array, Indices
from .box import Box
from .choices import BATCH_BYTES, RETRIES
from .columns import Columns
from .matrices import AnyMatrix
from .returns import quietly


def anywhere(x: Array, steps: Array, is_joint: bool) -> Array:
    return x


class VectorFunction(NamedTuple):
    """A function to difference, and where it may be called.

    ``read`` gives the values at each row of an array; at complex points, their imaginary parts.
    ``inside`` gives x, or a point near it from which some steps are allowed, singly or jointly.
    """

    read: Callable[[Array], Any]
    box: Box
    inside: Callable[[Array, Array, bool], Array] = anywhere


class Differences(NamedTuple):
    """Differences around x, where the values are ``centre``, by one of scipy's schemes."""

    function: VectorFunction
    x: Array
    centre: Array
    steps: Array
    scheme: str = "2-point"

    def at(self, x: Array) -> "Differences":
        return self if x is self.x else self._replace(x=x, centre=self._read(x[None])[0])

    def with_room(self, is_joint: bool) -> "Differences":
        return self.at(self.function.inside(self.x, 2.0 * np.abs(self.steps), is_joint))

    def jacobian(self, columns: Columns) -> AnyMatrix:
        if self.scheme == "cs":
            entries = self.changes(columns, 1j * self.steps, columns.colours)
            return _divided(columns, entries, self.steps)
        around = self if self.function.inside is anywhere else self.with_room(columns.is_joint)
        return around._central(columns) if self.scheme == "3-point" else around._forward(columns)

    def along(self, direction: Array) -> tuple[Array, Array]:
        """A step near this direction, and the change that the true Jacobian gives over it."""
        if self.scheme == "cs":
            return direction, self._read((self.x + 1j * direction)[None])[0]
        around, is_central = self.with_room(True), self.scheme == "3-point"
        step = around.made(0.5 * around.made(2.0 * direction))
        points = self.function.box.clip(around.x + np.outer([1.0, 2.0][: 1 + is_central], step))
        values = self._read(points)
        with quietly():
            changes = values - around.centre
            return step, 2.0 * changes[0] - 0.5 * changes[1] if is_central else changes[0]

    def made(self, offsets: Array) -> Array:
        """The offsets as they can be made: inside the box, and exact in floating point."""
        box, ends = self.function.box, self.x + offsets
        if box.lower.size and not ((box.lower <= ends) & (ends <= box.upper)).all():
            ends = box.clip(self.x + box.fit(self.x, offsets))
        return ends - self.x

    def changes(
        self, columns: Columns, offsets: Any, colours: Indices, entries: Array | None = None
    ) -> Array:
        """The columns' entries, as the variables of each colour move by their offsets."""
        entries = columns.blank(self.centre.size) if entries is None else entries
        is_complex = offsets.dtype.kind == "c"
        moved = self.x + offsets if is_complex else self.function.box.clip(self.x + offsets)
        due = np.flatnonzero(np.bincount(colours + 1, offsets != 0.0)[1:])
        batch = max(1, BATCH_BYTES // (8 * max(self.x.size, self.centre.size)))
        for first in range(0, due.size, batch):
            some = due[first : first + batch]
            values = self._read(np.where(colours == some[:, None], moved, self.x))
            with quietly():
                columns.put(entries, some, values if is_complex else values - self.centre)
        return entries

    def _read(self, points: Array) -> Array:
        return np.reshape(self.function.read(points), (len(points), -1))

    def _forward(self, columns: Columns) -> AnyMatrix:
        """A step that meets a value that is not finite is turned round, and then shortened."""
        offsets, colours = self.made(self.steps), columns.colours
        if columns.is_joint or 8 * offsets.size**2 > BATCH_BYTES or not offsets.all():
            entries = self.changes(columns, offsets, colours)
        else:  # the usual case, in as few calls as can be
            entries = self._read(self.function.box.clip(self.x + np.diag(offsets))) - self.centre
        for factor in RETRIES:
            if np.isfinite(entries).all():
                break
            failed = columns.failed(entries)
            offsets = np.where(failed, self.made(factor * offsets), offsets)
            again = np.where(np.isin(colours, colours[failed]), colours, -1)
            self.changes(columns, offsets, again, entries)
        return _divided(columns, entries, offsets)

    def _central(self, columns: Columns) -> AnyMatrix:
        """Second order: from both sides, or beside a bound from two points on one."""
        two_sided = self.steps <= np.minimum(*self.function.box.room(self.x))
        far = self.made(np.where(two_sided, -self.steps, 2.0 * self.steps))
        near = self.made(np.where(two_sided, self.steps, 0.5 * far))
        first, second = (self.changes(columns, each, columns.colours) for each in (near, far))
        with quietly():
            spans = [np.nan_to_num(a * (far - near) / b) for a, b in ((near, far), (far, near))]
            return _divided(columns, first, spans[0]) - _divided(columns, second, spans[1])


def _divided(columns: Columns, entries: Array, offsets: Array) -> AnyMatrix:
    """A variable that could not move gets 0."""
    with quietly():
        return columns.matrix(entries, np.where(offsets != 0.0, 1.0 / offsets, 0.0))
