"""The table of values and errors, with any notes below it, as text and as HTML."""

import html
import math
from collections.abc import Iterable

Table = list[tuple[str, ...]]


def table(scale: str, parameters: Iterable[tuple[str, float, float, str]]) -> Table:
    """From each one's name, value, error and flag. The heading says what set the errors' scale."""
    rows = (
        (printable(name), _rounded(x, error), f"{error:#.2g}".rstrip("."), flag)
        for name, x, error, flag in parameters
    )
    return [("name", "value", "error", f"({scale})"), *rows]


def as_text(rows: Table, notes: list[str]) -> str:
    name, value, error, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (f"{a:{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in rows)
    return "\n".join([*lines, *notes])


def as_html(rows: Table, notes: list[str]) -> str:
    """The classes keep a notebook from reading a name as mathematics."""
    tags = ["th"] + ["td"] * (len(rows) - 1)
    lines = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(tags, rows, strict=True)
    ]
    lines += [
        f'<td colspan="4" style="text-align: left">{html.escape(note)}</td>' for note in notes
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def printable(name: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def _rounded(value: float, error: float) -> str:
    """To the second digit of its error."""
    if not 0.0 < error < math.inf:
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    if not (value := round(value, places)):
        return "0"
    digits = min(math.floor(math.log10(abs(value))) + 1 + places, 17)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")
