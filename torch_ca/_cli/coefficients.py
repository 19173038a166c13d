"""The table that --errors prints."""

from typing import Any

import numpy as np
from torch import Tensor

from .._estimators.standard_errors import SELECTS, coef_table, require_smooth
from .._matrix import Shard
from .._tables.datasets import Dataset
from .._tables.decisions import listed
from ..penalties import GroupL2


def require_errors(model: Any) -> None:
    """Refuse before the fit a model that will have no standard errors. A search's penalty is not yet known."""
    require_smooth(model._loss())
    if not hasattr(model, "cv"):
        penalty = model._penalty()
        if penalty.alpha and (penalty.shares()[0] or isinstance(penalty, GroupL2)):
            raise ValueError(SELECTS)


def error_lines(model: Any, X: Shard, data: Dataset, units: Tensor | None, cov_type: str) -> list[str]:
    """Lay out the table of a `model` of `X`, whose features were divided by `units`. Every rank calls this."""
    layout = data.layout
    if layout is not None:
        model._take_layout(layout)
    weights, offset = data.extras.get("weight"), data.extras.get("offset")
    table = coef_table(model, X, np.asarray(data.y), weights, offset=offset, cov_type=cov_type)
    facts = table.attrs
    if units is not None:
        divisors = np.r_[[1.0] * model.fit_intercept, units.cpu().numpy()]
        for column in ("coef", "std_err", "ci_lower", "ci_upper"):
            table[column] /= np.resize(divisors, len(table))
    kind = facts["cov_type"] + (f", with {facts['weight_type']} weights" if facts["weight_type"] else "")
    rows = {"standard errors": kind} | {name: f"{facts[name]:.10g}" for name in ("deviance", "aic", "bic")}
    if layout is not None and layout.references is not None and layout.has_levels:
        places = enumerate(layout.references)
        rows["reference levels"] = listed([layout.level_name(k, place) for k, place in places if place is not None])
    text = table.to_string(float_format="{:.5g}".format)
    return ["", text, "", *(f"{label:18} {value}" for label, value in rows.items())]
