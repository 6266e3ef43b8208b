"""Which tests run, and which of their calls come to us."""

METHODS = {"bfgs", "cg", "l-bfgs-b", "tnc", "newton-cg", "trust-ncg", "trust-krylov", "trust-exact"}

MODULES = [
    "scipy.optimize.tests.test_optimize",
    "scipy.optimize.tests.test_trustregion",
    "scipy.optimize.tests.test_tnc",
    "sklearn.linear_model.tests.test_huber",
    "sklearn.linear_model._glm.tests.test_glm",
]
