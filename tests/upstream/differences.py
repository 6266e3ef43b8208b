"""The upstream tests that fail when rerouted, or that need an option, and why."""

from typing import NamedTuple


class Difference(NamedTuple):
    """``tests`` maps each pattern to text from the statement or the message that must fail.

    A pattern is ``module::Class::test[parameters]``, where ``*`` is any text. With no brackets, it
    covers all the parameters. A test that passes, or that fails elsewhere, fails the check.
    """

    reason: str
    tests: dict[str, str]
    manual: str = ""  # words from docs/switching.md, for any difference that a user would meet
    options: dict = {}  # that make the tests pass; they are then not expected to fail
    may_pass: bool = False  # whether the outcome depends on rounding


DIFFERENCES = [
    Difference(
        "It pins the path or the number of calls of one of scipy's methods.",
        {
            "test_optimize::TestOptimizeWrapper*::test_cg": "funccalls",
            "test_optimize::TestOptimizeWrapper*::test_bfgs": "funccalls",
            "test_optimize::TestOptimizeWrapper*::test_ncg": "funccalls",
            "test_optimize::TestOptimizeWrapper*::test_ncg_hess": "funccalls",
            "test_optimize::TestOptimizeWrapper*::test_ncg_hessp": "funccalls",
            "test_optimize::TestOptimizeSimple::test_initial_step_scaling": "1.01",
            "test_trustregion::*::test_solver_concordance": "allvecs",
        },
    ),
    Difference(
        "It tunes scipy's line search.",
        {
            "test_optimize::*::test_bfgs_c1": "nfev >",
            "test_optimize::*::test_bfgs_c2": "nit >",
            "test_optimize::*::test_invalid_c1_c2": "DID NOT RAISE",
            "test_optimize::*::test_minimize_l_bfgs_maxls": "not sol.success",
        },
        manual="These tuning options are accepted and ignored",
    ),
    Difference(
        "It matches the words of a message.",
        {
            "test_optimize::test_obj_func_returns_scalar": "Regex pattern did not match",
            "test_optimize::*::test_minimize_invalid_bounds[l-bfgs-b]": "Regex pattern did not",
            "test_optimize::*::test_minimize_invalid_bounds[tnc]": "Regex pattern did not match",
            "test_optimize::*::test_l_bfgs_b_maxiter": "res.message",
            "test_optimize::test_all_bounds_equal[L-BFGS-B]": "res.message",
            "test_optimize::test_all_bounds_equal[TNC]": "res.message",
            "test_optimize::test_all_bounds_equal[SLSQP]": "res.message",
            "test_optimize::*::test_minimize_invalid_bounds[trust-constr]": "Regex pattern did not",
        },
        manual="Messages and errors have other words",
    ),
    Difference(
        "It expects an error where we can go on.",
        {
            "test_optimize::*::test_bfgs_hess_inv0_neg": "DID NOT RAISE",
            "test_optimize::*::test_bfgs_hess_inv0_semipos": "DID NOT RAISE",
        },
        manual="An unusable `hess_inv0` gets a warning, not an error",
    ),
    Difference(
        "It expects an error for a missing Hessian.",
        {
            "test_optimize::*::test_finite_differences_hess": "DID NOT RAISE",
            "test_minimize_constrained::*::test_raise_exception": "DID NOT RAISE",
        },
        manual="A missing `jac` or `hess` is not an error",
    ),
    Difference(
        "It expects a failed run to end where f is not finite.",
        {
            "test_optimize::TestOptimizeWrapper*::test_bfgs_infinite": "isfinite",
            "test_optimize::*::test_bfgs_nan_return": "isnan",
        },
        manual="A failed run returns its last accepted point",
    ),
    Difference(
        "It expects NaN in a differenced gradient, for a fixed variable.",
        {
            f"test_optimize::test_equal_bounds[*-kwds0-{method}]": "nan location mismatch"
            for method in ("L-BFGS-B", "TNC")
        },
        manual="a differenced `jac` holds 0",
    ),
    Difference(
        "The same, wherever SLSQP differences f or a constraint.",
        {"test_optimize::test_equal_bounds[*-SLSQP]": "nan location mismatch"},
        manual="a differenced `jac` holds 0",
        may_pass=True,
    ),
    Difference(
        "It reads a status of SLSQP or trust-constr.",
        {
            "test_optimize::*::test_respect_maxiter[SLSQP]": "status == 9",
            "test_optimize::*::test_callback_stopiteration[*-trust-constr]": "status == 3",
        },
        manual="test `success`, not `status`",
    ),
    Difference(
        "It expects a failure, an error or a warning, on a problem that we solve.",
        {
            "test_minimize_constrained::test_issue_18882": "not res.success",
            "test_minimize_constrained::test_gh20665_too_many_constraints": "DID NOT RAISE",
            "test_constraint_conversion::*::test_warn_mixed_constraints": "DID NOT WARN",
        },
        manual="Constraints may repeat each other, and outnumber the variables",
    ),
    Difference(
        "It expects `keep_feasible` to be ignored for a nonlinear constraint.",
        {"test_constraint_conversion::*::test_warn_ignored_options": "DID NOT WARN"},
        manual="`keep_feasible` on a nonlinear inequality is an error",
    ),
    Difference(
        "It pins one of a sphere of minimisers, a last bit, or a count of iterations.",
        {
            "test_constraint_conversion::TestNewToOldSLSQP::test_list_of_problems": "-0.58438468",
            "test_slsqp::*::test_nested_minimization": "[0, 0, 0]",
            "test_minimize_constrained::*::test_issue_9044": "'nit'",
        },
    ),
    Difference(
        "It expects the minimiser nearest x0.",
        {"test_glm::test_glm_regression_unpenalized_hstacked_X[*-wide-*-False-lbfgs]": ""},
        manual="ends nearest `x0`",
        options={"preconditioner": False},
    ),
    Difference(
        "It expects two runs to agree to six digits, though both stop short among kinks.",
        {"test_huber::test_huber_sample_weights": "assert_array_almost_equal"},
        manual="At a kink, L-BFGS-B often reports convergence",
        may_pass=True,
    ),
    Difference(
        "It expects an error for a choice that one of scipy's fitting methods cannot honour.",
        dict.fromkeys(
            [
                "test_least_squares::*::test_exact_tr_solver",
                "test_least_squares::*::test_wrong_parameters",
                "test_least_squares::*::test_x_scale_jac_scale",
                "test_least_squares::*::test_linear_operator",
                "test_least_squares::TestLM::test_*_not_supported",
                "test_least_squares::TestLM::test_rosenbrock_cropped",
                "test_least_squares::TestLM::test_loss",
                "test_least_squares::test_small_tolerances_for_lm",
                "test_minpack::TestCurveFit::test_bounds",
            ],
            "DID NOT RAISE",
        ),
        manual="Every feature works with every `method`",
    ),
    Difference(
        "It expects max|g| under 1e-5, with no `gtol` given.",
        {"test_least_squares::*::test_rosenbrock_bounds": "optimality"},
        manual="give `gtol` if you rely on a small `optimality`",
        may_pass=True,
    ),
    Difference(
        "It pins the counts where the Jacobian vanishes at the minimum, which we then confirm.",
        {"test_least_squares::*::test_full_result": "res.n"},
        manual="`njev` is a number for every `method`",
    ),
    Difference(
        "It expects one of several local minima of the arctan loss.",
        {"test_least_squares::*::test_robustness": "p_opt"},
        manual="have several minima, and we may end at another",
        may_pass=True,
    ),
    Difference(
        "It expects scipy's covariance where the data do not determine every parameter.",
        {"test_minpack::TestCurveFit::test_pcov": "pcov_expected"},
        manual="has inf in its row and column",
    ),
    Difference(
        "Its model has no finite best fit. Rounding decides whether the covariance is finite.",
        {"test_minpack::TestCurveFit::test_gh4555": "eigh"},
        manual="has inf in its row and column",
        may_pass=True,
    ),
    Difference(
        "On that same model, rounding decides whether we confirm the limit.",
        {"test_minpack::TestCurveFit::test_gh4555": "Optimal parameters not found"},
        manual="No finite best fit",
        may_pass=True,
    ),
]
