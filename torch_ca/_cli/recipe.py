"""A convex recipe is `torch-ca fit` with a model chosen, and with example data for when none is given."""

import warnings
from collections.abc import Callable
from typing import Any

from .errors import reported
from .flags import Parser, add_fit_flags


def parser_for(description: str | None, **defaults: Any) -> Parser:
    parser = Parser(description=description)
    add_fit_flags(parser, required=False)
    parser.set_defaults(**defaults)
    return parser


def _compare(job: Any, s: int) -> dict[str, Any]:
    """Fit with a large `s`, and then with `s=1` over the very same steps."""
    from ..solvers import SStep

    def fitted(**settings: Any) -> Any:
        model = type(job.model)(**job.model.get_params() | {"checkpoint": None} | settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return model.fit(job.X, job.y).result_

    for solver in (SStep(s), SStep(1), "auto"):  # so that no row pays for loading the kernels
        fitted(solver=solver, max_iter=1)
    large = fitted(solver=SStep(s))
    return {"s = 1": fitted(solver=SStep(1), tol=0, max_iter=max(1, s * large.rounds)), f"s = {s}": large}


def run_recipe(flags: Any, example: Callable[[], Any], compare_with_s: int | None = None) -> None:
    """With the example data and no choice of solver, `compare_with_s` adds a table of what a large `s` saves."""
    with reported():
        from .fit import started

        with started(flags, example) as job:
            chosen = any(
                value is not None for value in (flags.data, flags.solver, flags.s_step, flags.block_size, flags.cv)
            )
            others = {} if chosen or compare_with_s is None else _compare(job, compare_with_s)
            job.fit()
            if others:
                job.say(f"{'solver':10} {'objective':>16} {'gap':>9} {'rounds':>7} {'collectives':>12} {'seconds':>8}")
                for name, r in (others | {"auto": job.model.result_}).items():
                    job.say(
                        f"{name:10} {r.objective:16.10g} {r.relative_gap:9.1e} {r.rounds:7} "
                        f"{r.collectives:12} {r.seconds:8.3f}"
                    )
                job.say("")
            job.conclude(others)
