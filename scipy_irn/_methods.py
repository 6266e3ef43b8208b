from ._protocol.adapter import minimize_method
from ._protocol.assembly import Recipe
from ._steps.instances import Arc, Hybrid, Quadratic, Trace
@minimize_method
def irn_hybrid() -> Recipe:
    return Recipe(Hybrid, tuned=True, has_preset=True)
@minimize_method
def irn_arc() -> Recipe:
    return Recipe(Arc, has_preset=True)
@minimize_method
def irn_trace() -> Recipe:
    return Recipe(Trace)
@minimize_method
def irn_quadratic() -> Recipe:
    return Recipe(Quadratic)
