"""The table of standard errors for freMTPL2's claim models, from the data frame, beside glum's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import glum
import numpy as np
from common import header, row, run_parts, timed
from data import policies

import torch_ca


def models(flags: Any) -> Iterator[tuple[str, float, Any, np.ndarray, np.ndarray]]:
    """Yield each model's name and Tweedie power, and its features, targets and weights."""
    X, table = policies(flags.data)
    exposure = table["Exposure"].to_numpy(float)
    counts = table["ClaimNb"].to_numpy(float)
    amounts = table["ClaimAmount"].clip(upper=1e5).to_numpy(float)
    paid = amounts > 0
    yield "Poisson", 1, X, counts / exposure, exposure
    yield "Gamma", 2, X[paid], (amounts / counts.clip(1))[paid], counts.clip(1)[paid]
    yield "Tweedie", 1.5, X, amounts / exposure, exposure


def tables(flags: Any) -> None:
    header("model", "rows", "errors", "torch_ca (s)", "glum (s)", "times as fast")
    for name, power, X, y, weights in models(flags):
        ours = torch_ca.TweedieRegressor(power=power, alpha=0, drop_first=True).fit(X, y, weights)
        family = glum.TweedieDistribution(power)
        theirs = glum.GeneralizedLinearRegressor(family=family, link="log", alpha=0, drop_first=True)
        theirs.fit(X, y, sample_weight=weights)
        clusters = np.random.default_rng(0).integers(1000, size=len(y))
        kinds: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
            "nonrobust": ({}, {"robust": False, "expected_information": True}),
            "HC1": ({"cov_type": "HC1"}, {"robust": True}),
            "1,000 clusters": ({"groups": clusters}, {"clusters": clusters}),
        }
        for kind, (own, their) in kinds.items():
            seconds = timed(partial(torch_ca.coef_table, ours, X, y, weights, weight_type="variance", **own), 2)[0]
            peer = timed(partial(theirs.coef_table, X, y, weights, **their), 2)[0]
            row(name, len(y), kind, seconds, peer, peer / seconds)


if __name__ == "__main__":
    run_parts(__doc__, {"errors": tables})
