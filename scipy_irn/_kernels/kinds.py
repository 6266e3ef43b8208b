"""The kinds of step, and their names in the history."""

NAMES = (
    *("secant", "newton", "damped", "radius", "cubic", "shifted"),
    *("expansion", "contraction", "custom", "escape"),
    *("sqp", "elastic", "round", "restoration", "surface", "interior"),
)
SECANT, NEWTON, DAMPED, RADIUS, CUBIC, SHIFTED, EXPANSION, CONTRACTION, CUSTOM, ESCAPE = range(10)
SQP, ELASTIC, ROUND, RESTORATION, SURFACE, INTERIOR = range(10, 16)  # under constraints
