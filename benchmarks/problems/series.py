"""Time-series models, on the data that ships with statsmodels."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

ECONOMY = ("realgdp", "realcons", "realinv", "realgovt", "cpi", "m1")


@cache
def models() -> dict[str, Callable[[], Any]]:
    """Each makes a new model, since a fit leaves its state in one."""
    import statsmodels.api as sm

    def table(name: str) -> Any:
        return getattr(sm.datasets, name).load_pandas().data

    arima, parts, economy = sm.tsa.SARIMAX, sm.tsa.UnobservedComponents, table("macrodata")
    nile, spots = table("nile")["volume"].to_numpy(), table("sunspots")["SUNACTIVITY"].to_numpy()
    co2 = table("co2")["co2"].resample("MS").mean().ffill().to_numpy()
    sea = table("elnino").iloc[:20, 1:].to_numpy().ravel()
    logs = {name: np.log(economy[name].to_numpy()) for name in ECONOMY}
    growth = 100 * np.diff([logs[name] for name in ECONOMY[:3]]).T
    cycle = dict.fromkeys(["cycle", "stochastic_cycle", "damped_cycle"], True)
    found = {
        "nile/011": partial(arima, nile, order=(0, 1, 1)),
        "nile/111": partial(arima, nile, order=(1, 1, 1)),
        "nile/level": partial(parts, nile, "llevel"),
        "nile/smoothing": partial(sm.tsa.statespace.ExponentialSmoothing, nile),
        "sunspots/201": partial(arima, spots, order=(2, 0, 1), trend="c"),
        "sunspots/302": partial(arima, spots, order=(3, 0, 2), trend="c"),
        "sea/seasonal": partial(parts, sea, "llevel", seasonal=12),
        "inflation/101": partial(arima, economy["infl"], economy["unemp"], order=(1, 0, 1)),
        "realgdp/cycle": partial(parts, 100 * logs["realgdp"], "strend", **cycle),
        "realgdp/212 with drift": partial(arima, logs["realgdp"], order=(2, 1, 2), trend="c"),
        "growth/var": partial(sm.tsa.VARMAX, growth[:, :2], order=(1, 0)),
        "growth/factor": partial(sm.tsa.DynamicFactor, growth - growth.mean(axis=0), 1, 1),
        "rates/regimes": partial(sm.tsa.MarkovRegression, economy["tbilrate"].to_numpy(), 2),
    }
    for months in range(120, 281, 40):
        seasonal = {"order": (1, 1, 1), "seasonal_order": (0, 1, 1, 12)}
        found[f"co2/{months} months"] = partial(arima, co2[:months], **seasonal)
    for name, values in logs.items():
        found[f"{name}/111 with drift"] = partial(arima, values, order=(1, 1, 1), trend="c")
        found[f"{name}/212"] = partial(arima, values, order=(2, 1, 2))
        found[f"{name}/022"] = partial(arima, values, order=(0, 2, 2))
        found[f"{name}/trend"] = partial(parts, values, "lltrend")
    return found
