"""Libraries that call ``minimize`` for their users. docs/switching.md has the recipes.

Several drop derivatives or bounds silently, so each test also checks what reached the method.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

from benchmarks import series
from tests.support import Case, need

pytestmark = pytest.mark.filterwarnings("ignore", "error::scipy.optimize.OptimizeWarning")

DEEPEST = np.roots([4, 0, -8, -1]).real.max()
WELLS = Case(
    lambda x: np.sum((x**2 - 2) ** 2 - x),
    lambda x: 4 * x * (x**2 - 2) - 1,
    lambda x: np.diag(12 * x**2 - 8),
    [-1.4, -1.4],
)
FIELD = [(-3.0, 3.0)] * 2
CORNERED = {"lower": np.array([-2.0, -2.0]), "upper": np.array([0.7, 2.0]), "best": [0.7, 0.49]}


class Relay:
    """The method, with a note of what it was given."""

    def __init__(self, method):
        self.method, self.received, self.results = method, [], []

    def __call__(self, fun, x0, **keywords):
        self.received.append({name for name, value in keywords.items() if value is not None})
        self.results.append(self.method(fun, x0, **keywords))
        return self.results[-1]

    def got(self, *names):
        return bool(self.received) and all(given >= set(names) for given in self.received)

    def fixing(self, **fixed):
        return lambda fun, x0, **keywords: self(fun, x0, **{**keywords, **fixed})


@pytest.fixture
def relay(method):
    return Relay(method)


def test_basinhopping(relay):
    local = {"method": relay, "jac": WELLS.jac, "hess": WELLS.hess}
    result = optimize.basinhopping(
        WELLS.fun, WELLS.x0, 30, stepsize=2.5, seed=1, minimizer_kwargs=local
    )
    assert relay.got("jac", "hess")
    assert_allclose(result.x, DEEPEST, atol=1e-5)
    assert result.lowest_optimization_result.success
    assert result.nfev == sum(local.nfev for local in relay.results)


def test_shgo(relay):
    relay.lower = lambda: "_custom"
    local = {"method": relay, "jac": WELLS.jac, "hess": WELLS.hess}
    result = optimize.shgo(WELLS.fun, FIELD, n=32, sampling_method="sobol", minimizer_kwargs=local)
    assert relay.got("jac", "hess", "bounds")
    assert_allclose(result.x, DEEPEST, atol=1e-4)


def test_dual_annealing(relay):
    local = {"method": relay, "jac": WELLS.jac, "bounds": FIELD}
    result = optimize.dual_annealing(WELLS.fun, FIELD, maxiter=30, seed=1, minimizer_kwargs=local)
    assert relay.got("jac", "bounds")
    assert_allclose(result.x, DEEPEST, atol=1e-5)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="needs scipy 1.17")
@pytest.mark.parametrize("direct", [False, True])
def test_differential_evolution(relay, direct):
    polish = relay if direct else partial(minimize, method=relay, jac=rosen_der)
    box = optimize.Bounds(CORNERED["lower"], CORNERED["upper"])
    result = optimize.differential_evolution(rosen, box, maxiter=3, seed=1, polish=polish)
    assert relay.got("bounds")
    assert_allclose(result.x, CORNERED["best"], atol=1e-5)


def test_stats_fit(relay):
    sample = np.random.default_rng(1).normal(-1.0, 3.0, 150)

    def optimizer(fun, bounds, integrality=None):
        return minimize(fun, np.mean(bounds, axis=1), bounds=bounds, method=relay)

    fit = stats.fit(stats.norm, sample, [(-8, 8), (0.2, 12)], optimizer=optimizer)
    assert relay.got("bounds")
    assert fit.success
    assert_allclose(fit.params, [sample.mean(), sample.std()], rtol=1e-5)


def test_a_distributions_own_fit(relay):
    sample = stats.weibull_min.rvs(1.7, scale=3, size=200, random_state=1)

    def optimizer(fun, x0, args=(), disp=0):
        return minimize(fun, x0, args=args, method=relay).x

    fitted = stats.weibull_min.fit(sample, floc=0, optimizer=optimizer)
    assert relay.got()
    assert_allclose(fitted, stats.weibull_min.fit(sample, floc=0), rtol=1e-3)


@pytest.fixture
def logit():
    sm = need("statsmodels.api")
    grades = sm.datasets.spector.load_pandas()
    return sm.Logit(grades.endog, sm.add_constant(grades.exog))


def test_statsmodels_within_its_35_iterations(relay, logit):
    ours, theirs = logit.fit(method="minimize", min_method=relay, disp=0), logit.fit(disp=0)
    assert relay.got("jac", "hess")
    assert ours.mle_retvals["converged"]
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-4)


def test_statsmodels_with_bounds(relay, logit):
    box = [(None, None), (0, 1.5), (None, None), (None, None)]
    common = {"method": "minimize", "maxiter": 500, "disp": 0}
    theirs = logit.fit(min_method="L-BFGS-B", bounds=box, ftol=1e-15, gtol=1e-9, **common)
    ours = logit.fit(min_method=relay.fixing(bounds=box), **common)
    assert relay.got("jac", "hess", "bounds")
    assert ours.params["GPA"] == 1.5
    assert_allclose(ours.params, theirs.params, rtol=1e-3)


def test_statsmodels_sarimax_whose_hessian_raises(relay):
    sm = need("statsmodels.api")
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy() / 100
    model = sm.tsa.SARIMAX(flow, order=(0, 1, 1))
    ours = model.fit(method="minimize", min_method=partial(relay, use_hessian=False), disp=0)
    theirs = model.fit(disp=0)
    assert relay.got("jac")
    assert ours.llf >= theirs.llf - 1e-6
    assert_allclose(ours.params, theirs.params, rtol=2e-3)


@pytest.mark.parametrize(
    "name",
    [
        "sunspots/201",  # statsmodels' gradient is wrong for these two
        "growth/var",
        "realgdp/212 with drift",  # the likelihood has stairs in these two
        "realcons/trend",
        "co2/240 months",  # a plateau lies just beyond the best fit
    ],
)
def test_statsmodels_time_series_from_values_alone(name):
    need("statsmodels.api")
    make = series.models()[name]
    ours = make().fit(method="minimize", min_method=series.from_values, maxiter=500, disp=0)
    theirs = make().fit(disp=0)
    assert ours.mle_retvals["converged"]
    assert ours.llf >= theirs.llf - 1e-4


def test_lmfit(relay):
    lmfit = need("lmfit")
    times = np.linspace(0, 6, 50)
    signal = 2 * np.exp(-times / 2.5) + np.random.default_rng(1).normal(0, 0.03, 50)
    start = lmfit.create_params(
        height={"value": 1, "min": 0}, life={"value": 1, "min": 0.2, "max": 9}
    )

    def misfit(p):
        return p["height"] * np.exp(-times / p["life"]) - signal

    ours = lmfit.Minimizer(misfit, start).scalar_minimize(method=relay)
    assert relay.got()
    assert ours.params.valuesdict() == pytest.approx(
        lmfit.minimize(misfit, start).params.valuesdict(), 1e-4
    )


def test_scikit_learn_gaussian_process(relay):
    gp, rng = need("sklearn.gaussian_process"), np.random.default_rng(1)
    inputs = rng.uniform(0, 7, (35, 1))
    outputs = np.cos(inputs[:, 0]) + rng.normal(0, 0.1, 35)
    kernel = 1.0 * gp.kernels.RBF() + gp.kernels.WhiteKernel(0.2)

    def optimizer(objective, start, bounds):
        result = minimize(objective, start, jac=True, bounds=bounds, method=relay)
        return result.x, result.fun

    ours = gp.GaussianProcessRegressor(kernel, optimizer=optimizer).fit(inputs, outputs)
    theirs = gp.GaussianProcessRegressor(kernel).fit(inputs, outputs)
    assert relay.got("jac", "bounds")
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-7


def test_jaxopt_with_float32_values(relay):
    jaxopt, jnp = need("jaxopt"), need("jax.numpy")
    inputs, truth, steps = np.random.default_rng(1).normal(size=(40, 3)), [0.5, 2.0, -1.0], []

    def loss(p):
        return jnp.mean((inputs @ p["slopes"] + p["level"] - inputs @ truth - 0.3) ** 2)

    solver = jaxopt.ScipyMinimize(fun=loss, method=relay, tol=1e-5, callback=steps.append)
    found, state = solver.run({"slopes": jnp.zeros(3), "level": jnp.zeros(())})
    assert relay.got("jac", "callback", "tol")
    assert state.success
    assert state.iter_num == len(steps) > 0
    assert_allclose([*found["slopes"], found["level"]], [*truth, 0.3], atol=1e-4)


def test_gpflows_way_of_calling(relay):
    def loss(x):
        return np.asarray(rosen(x)), rosen_der(x)

    losses, options = [], {"maxiter": 1000, "disp": False}
    result = minimize(
        loss, [-1.0, 1.0, 0.3], jac=True, method=relay, options=options,
        callback=lambda x: losses.append(loss(x)[0]),
    )  # fmt: skip
    result["loss_history"] = losses
    assert result.success
    assert len(result.loss_history) == result.nit
    assert_allclose(result.x, 1, atol=1e-4)


def test_optimagic(relay):
    om = need("optimagic")
    from optimagic.optimization.algorithm import Algorithm
    from optimagic.optimizers.scipy_optimizers import process_scipy_result
    from optimagic.typing import AggregationLevel

    yes = ["is_available", "needs_jac", "supports_bounds", "supports_infinite_bounds"]
    no = ["is_global", "needs_hess", "needs_bounds", "supports_parallelism", "disable_history"]
    no += ["supports_linear_constraints", "supports_nonlinear_constraints"]
    traits = dict.fromkeys(yes, True) | dict.fromkeys(no, False)

    @om.mark.minimizer(name="irn", solver_type=AggregationLevel.SCALAR, **traits)
    @dataclass(frozen=True)
    class Irn(Algorithm):
        def _solve_internal_problem(self, problem, x0):
            box = optimize.Bounds(problem.bounds.lower, problem.bounds.upper)
            result = minimize(problem.fun_and_jac, x0, jac=True, bounds=box, method=relay)
            return process_scipy_result(result)

    box = om.Bounds(lower=CORNERED["lower"], upper=CORNERED["upper"])
    result = om.minimize(rosen, np.array([-1.0, 1.0]), algorithm=Irn, jac=rosen_der, bounds=box)
    assert relay.got("jac", "bounds")
    assert_allclose(result.params, CORNERED["best"], atol=1e-5)


def test_pypesto(relay):
    pypesto, fitting = need("pypesto"), need("pypesto.optimize")

    class Disguised(str):
        __call__ = staticmethod(relay)

    objective = pypesto.Objective(fun=rosen, grad=rosen_der, hess=rosen_hess)
    problem = pypesto.Problem(
        objective, CORNERED["lower"], CORNERED["upper"], x_guesses=[[-1.0, 1.0]]
    )
    result = fitting.minimize(
        problem,
        fitting.ScipyOptimizer(method=Disguised("trust-constr")),
        n_starts=1,
        progress_bar=False,
        options=fitting.OptimizeOptions(allow_failed_starts=False),
    )
    assert relay.got("jac", "hess", "bounds")
    assert_allclose(result.optimize_result[0].x, CORNERED["best"], atol=1e-5)
