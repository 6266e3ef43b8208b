"""The kinds of step, as compiled code tells them apart and as the history names them."""

NAMES = (
    *("secant", "newton", "damped", "radius", "cubic", "shifted"),
    *("expansion", "contraction", "custom", "escape"),
)
SECANT, NEWTON, DAMPED, RADIUS, CUBIC, SHIFTED, EXPANSION, CONTRACTION, CUSTOM, ESCAPE = range(10)
