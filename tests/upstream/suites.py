"""Which tests run, and which of their calls come to us."""

METHODS = {"bfgs", "cg", "l-bfgs-b", "tnc", "newton-cg", "trust-ncg", "trust-krylov", "trust-exact"}
METHODS |= {"slsqp", "trust-constr"}

MODULES = [
    "scipy.optimize.tests.test_optimize",
    "scipy.optimize.tests.test_trustregion",
    "scipy.optimize.tests.test_tnc",
    "scipy.optimize.tests.test_slsqp",
    "scipy.optimize.tests.test_minimize_constrained",
    "scipy.optimize.tests.test_constraint_conversion",
    "scipy.optimize.tests.test_least_squares",
    "scipy.optimize.tests.test_minpack::TestCurveFit",
    "sklearn.linear_model.tests.test_huber",
    "sklearn.linear_model._glm.tests.test_glm",
]
