"""The kinds of step, and their names in the history."""

NAMES = (
    *("secant", "newton", "damped", "radius", "cubic", "shifted"),
    *("expansion", "contraction", "custom", "escape"),
    *("sqp", "elastic", "round", "restoration", "surface", "interior"),
)
SECANT, NEWTON, DAMPED, RADIUS, CUBIC, SHIFTED, EXPANSION, CONTRACTION, CUSTOM, ESCAPE = range(10)
# Results hold the names, so a subproblem stays a "round", and a reduced Newton step a "surface".
SQP, ELASTIC, SUBPROBLEM, RESTORATION, REDUCED, INTERIOR = range(10, 16)  # under constraints
