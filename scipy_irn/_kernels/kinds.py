"""The kinds of step, and their names in the history."""

NAMES = (
    *("secant", "newton", "damped", "radius", "cubic", "shifted"),
    *("expansion", "contraction", "custom", "escape"),
    *("sqp", "elastic", "round", "restoration", "surface"),
)
SECANT, NEWTON, DAMPED, RADIUS, CUBIC, SHIFTED, EXPANSION, CONTRACTION, CUSTOM, ESCAPE = range(10)
SQP, ELASTIC, ROUND, RESTORATION, SURFACE = range(10, 15)  # under constraints
