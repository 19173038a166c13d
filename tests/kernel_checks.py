"""Calls of every hot loop, on which a backend must agree with the tensor operations on the host.

The tests make them in Triton's interpreter and on the stand-in, and benchmarks/gpu.py makes them on a GPU. So this
file needs only torch and the package. A call takes a backend and a device, and returns what it has computed.
"""

import math
from dataclasses import replace
from functools import partial

import torch

from torch_ca._compute import Columns, Lines, Momentum, Width, tensor
from torch_ca._compute.operands import Groups, Lassos, Pairs, starts_of
from torch_ca._math.terms import Terms
from torch_ca.losses import Hinge, Logistic
from torch_ca.solvers._blocks import plan_steps

HOST = torch.device("cpu")


def draw(*shape, device=HOST):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape))).to(device)


def shuffled(size, device):
    return draw(size, 7)[:, 0].argsort().to(device)


def lines_of(count, width, device, density=None, dtype=torch.float32):
    """Sparse lines have a `density`. Their first is then full, and their second empty."""
    values = draw(count, width) if dtype.is_floating_point else (9 * draw(count, width)).abs().clamp(max=100)
    if density is None:
        return Lines(values.to(dtype), width).to(device)
    is_stored = torch.rand(count, width, generator=torch.Generator().manual_seed(count)) < density
    is_stored[:2] = torch.tensor([[True], [False]])
    indices = is_stored.nonzero()[:, 1].int()
    return Lines(values[is_stored].to(dtype), width, indices, starts_of(is_stored.sum(1))).to(device)


def terms_of(kind, size, device):
    labels, costs = draw(size).sign(), draw(size, 2)[:, 0].clamp(min=0)
    makers = {
        "lasso": lambda: Terms.of(HOST, l1=2.0),
        "weighted": lambda: Terms.of(HOST, l1=costs + 0.1, l2=0.5, lower=0.0),
        "groups": lambda: replace(Terms.of(HOST, l1=0.3, l2=0.1, radius=3.0), groups=torch.arange(size) // 2),
        "hinge": lambda: Hinge()._dual_terms(labels, costs),
        "logistic": lambda: Logistic()._dual_terms(labels, costs),
    }
    return makers[kind]().to(device)


def gram_of(size, device):
    features = draw(min(2 * size, 40), size)
    return (features.T @ features + torch.eye(size)).to(device)


def products(loops, device, shape, **storage):
    count, width = shape
    lines, along, across = lines_of(*shape, device, **storage), draw(width, device=device), draw(count, 2)[:, 0]
    across, which = (across * (across > -1)).to(device), shuffled(count, device)[: 1 + count // 2]
    whole, some = along.clone(), along.clone()
    loops.accumulate(lines, across, whole)
    loops.accumulate(lines, across[: len(which)], some, which)
    moments = [loops.moments(lines, *each) for each in ((along, True), (None, True), (across, False), (None, False))]
    return [loops.dots(lines, along), loops.dots(lines, along, which), whole, some, *moments]


def sparse_products(loops, device, shape, density):
    count, width = shape
    lines, weights = lines_of(*shape, device, density), draw(width, device=device)
    columns, which = loops.transpose(lines), shuffled(count, device)[:40]
    found = [loops.multiply(lines, draw(width, 18, device=device), False)]
    found += [loops.multiply(lines, draw(count, 18, device=device), True), loops.gram(lines, which[:5], weights)]
    return [*found, loops.cross(loops.take(lines, which), columns, weights), loops.narrow_gram(columns, None)]


def copies(loops, device, shape, density):
    lines = lines_of(*shape, device, density, torch.uint8)
    made = loops.transpose(lines), loops.take(lines, shuffled(shape[0], device)[1:])
    made += (loops.restrict(lines, torch.arange(1, shape[1], 3, device=device)),)
    return [part for each in made for part in each.parts]


def steps_on_gram(loops, device, *, kind, size=10, count=30, width=1, accelerated=False):
    gram, terms = gram_of(size, HOST), terms_of(kind, size, HOST)
    units = torch.randint(size // width, (count, 1), generator=torch.Generator().manual_seed(0))
    positions = (units * width + torch.arange(width)).flatten()
    steps = plan_steps(gram, terms, positions, torch.arange(count + 1) * width if width > 1 else None)
    steps = type(steps)(*(part.to(device) if torch.is_tensor(part) else part for part in steps))
    values, gradient = torch.zeros(size, dtype=torch.float64).to(device), (5 * draw(size, 3)[:, 0]).to(device)
    momentum = Momentum(values + 0, gradient / 9, *(0.1 * draw(2, count, device=device))) if accelerated else None
    moved = loops.recur(gram.to(device), terms.to(device), steps, values, gradient, momentum)
    return [moved, values, gradient, *(momentum or ())]


def certificate(loops, device, kind, size=150):
    terms, gradient = terms_of(kind, size, device), 3 * draw(size, device=device)
    values = terms.clip(draw(size, 4, device=device)[:, 0].round())
    sums = loops.penalty(terms, values), loops.conjugate(terms, gradient, 0.5), loops.duality(terms, values, gradient)
    return [loops.gaps(terms, values, gradient, 2.0), *sums]


def columns_of(lines, terms, is_centred):
    """With weights and a correction if `is_centred`. The curvatures are the Hessian's diagonal."""
    device = lines.values.device
    weights = draw(lines.width, device=device).abs() if is_centred else None
    basis = 0.1 * draw(len(lines), 2, device=device) if is_centred else None
    core = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64).to(device)
    curvature = tensor.moments(lines, weights, True)[1] + (((basis @ core) * basis).sum(1) if is_centred else 1.0)
    return Columns(lines, terms, curvature, weights, basis, core)


def _origin(lines, *outputs):
    device = lines.values.device
    values = torch.zeros(*outputs, len(lines), dtype=torch.float64).to(device)
    return values, draw(*outputs, lines.width, device=device), draw(*outputs, 2, device=device)


def steps_in_turn(loops, device, kind, shape, density=None):
    """A GPU is held to one program, so that its steps are in the order given."""
    lines = lines_of(*shape, device, density)
    columns = columns_of(lines, terms_of(kind, len(lines), device), kind != "hinge")._replace(width=Width(level=3))
    point = _origin(lines)
    return [loops.sweep(columns, shuffled(len(lines), device)[1:], *point, 2.0), *point]


def concurrent_steps(loops, device, shape, density=None):
    """Steps in any order, and at once, lead to the same optimum of a strongly convex problem."""
    lines = lines_of(*shape, device, density)
    terms = Terms.of(device, l1=1.0, l2=shape[1] * (density or 1) / 2)
    point = _origin(lines)
    loops.descend(columns_of(lines, terms, True), lines.numbers, *point, 200, 1e-26, 0)
    return list(point)


def steps_of_outputs(loops, device, *, kind, shape, density=None, outputs=3):
    lines = lines_of(*shape, device, density)
    columns = columns_of(lines, terms_of(kind, outputs * len(lines), device), kind != "logistic")
    chosen = draw(outputs, len(lines)) > torch.linspace(-5, 1, outputs)[:, None]
    point = _origin(lines, outputs)
    return [loops.sweep_each(columns, shuffled(len(lines), device), chosen.to(device), point), *point]


def lassos(loops, device, kind, size=9, outputs=3):
    """The first target is at its goal from the start, and the others never reach theirs."""
    gram, correlations = gram_of(size, device), 4 * draw(outputs, size, device=device)
    factors, baselines = 0.5 + draw(outputs, device=device).abs(), correlations.square().sum(1)
    problem = gram, terms_of(kind, size, device).table, gram.diagonal().sqrt(), correlations, baselines, factors
    arrays = Lassos(*problem, torch.zeros_like(correlations), -correlations)
    figures = loops.descend_lassos(arrays, correlations.new_tensor([math.inf] + [-1.0] * (outputs - 1)), 2)
    running = arrays.gradients.clone()
    loops.refresh_lassos(arrays)
    return [figures, arrays.values, running, arrays.gradients]


def shared_groups(loops, device, sizes, tasks=3):
    """Backends take other steps to the same optimum. The first feature is empty, and the last has no penalty."""
    counts = torch.tensor([1, *sizes, 1])
    size = int(counts.sum())
    scales = draw(size).exp() * (torch.arange(size) > 0)
    gram = gram_of(size, HOST) * scales.outer(scales)
    group = torch.repeat_interleave(counts)
    curvatures = counts[group] * gram.diagonal()
    is_penalised = (torch.arange(size) < size - 1).double()
    lower = torch.where(group == 2, 0.0, -math.inf).double()
    table = Terms.of(HOST, l1=0.2 * is_penalised, l2=0.1 * is_penalised, lower=lower, radius=4 * is_penalised).table
    groups = Groups(*(part.to(device) for part in (gram, curvatures, table, starts_of(counts))))
    gradient = (3 * scales[:, None] * draw(size, tasks)).to(device)
    return [loops.descend_groups(groups, torch.zeros_like(gradient), gradient, 0.0, 10_000)]


def pairs(loops, device, size=11, count=3, steps=8):
    """Each pair ends in padding, and the last is not live."""
    samples = draw(size + 5, 6)
    matrix = torch.exp(-torch.cdist(samples, samples).square() / 9)
    members = draw(count, size + 5).argsort(1)[:, :size].contiguous()
    costs = draw(count, size) * (torch.arange(size) < size - 2)
    # Unequal gradients, since backends may break ties in other ways.
    parts = matrix, members, costs, torch.zeros_like(costs), 0.1 * draw(count, size, 2)[:, :, 0] - costs.sign()
    arrays = Pairs(*(part.to(device) for part in parts))
    loops.step_pairs(arrays, (torch.arange(count) < count - 1).to(device), steps)
    return [arrays.values, arrays.gradients]


def _named(*calls):
    def name(call):
        settings = (f"{key}={str(value).removeprefix('torch.')}" for key, value in call.keywords.items())
        return f"{call.func.__name__}({', '.join(settings)})"

    return {name(call): call for call in calls}


SMALL = _named(  # enough for the interpreter
    partial(products, shape=(19, 200)),
    partial(products, shape=(2, 1100), dtype=torch.float64),
    partial(products, shape=(2100, 1), dtype=torch.float16),
    partial(products, shape=(70, 28), dtype=torch.uint8),
    partial(products, shape=(30, 1100), density=0.01),
    partial(products, shape=(9, 90), density=0.5, dtype=torch.float64),
    partial(sparse_products, shape=(6, 9), density=0.5),
    partial(copies, shape=(300, 400), density=0.6),
    *(partial(steps_on_gram, kind=kind) for kind in ("lasso", "logistic")),
    *(partial(steps_on_gram, kind=kind, width=2, accelerated=True) for kind in ("weighted", "hinge", "groups")),
    partial(steps_on_gram, kind="groups", size=2050, width=2, count=12),
    *(partial(certificate, kind=kind) for kind in ("lasso", "weighted", "hinge")),
    partial(steps_in_turn, kind="lasso", shape=(6, 300)),
    *(partial(steps_in_turn, kind=kind, shape=(6, 150), density=0.5) for kind in ("hinge", "logistic")),
    partial(steps_of_outputs, kind="hinge", shape=(7, 150), density=0.3),
    partial(steps_of_outputs, kind="logistic", shape=(7, 5)),
    *(partial(lassos, kind=kind) for kind in ("lasso", "weighted")),
    *(partial(shared_groups, sizes=sizes) for sizes in ([1] * 6, [3, 2, 1, 4])),
    partial(pairs),
)
LARGE = _named(  # which pass each switch of a launch's shape, and give races room to show
    partial(products, shape=(20_001, 128)),
    partial(products, shape=(28, 70_001), dtype=torch.bfloat16),
    partial(products, shape=(3001, 37), dtype=torch.int8),
    partial(products, shape=(1001, 3001), density=0.04, dtype=torch.uint8),
    partial(sparse_products, shape=(101, 3001), density=0.02),
    partial(sparse_products, shape=(6, 33_000), density=0.05),
    partial(steps_on_gram, kind="lasso", size=600, count=4500),
    partial(steps_on_gram, kind="weighted", size=2100, count=2100, accelerated=True),
    partial(steps_on_gram, kind="groups", size=2000, width=2, count=500),
    partial(certificate, kind="weighted", size=100_001),
    partial(steps_in_turn, kind="lasso", shape=(4200, 40), density=0.3),
    partial(steps_in_turn, kind="weighted", shape=(5, 40_000)),
    partial(concurrent_steps, shape=(200, 2000), density=0.05),
    partial(concurrent_steps, shape=(100, 500)),
    partial(steps_of_outputs, kind="hinge", shape=(4200, 50), density=0.2, outputs=2),
    partial(steps_of_outputs, kind="hinge", shape=(40, 700), outputs=20),
    partial(lassos, kind="lasso", size=1100, outputs=20),
    partial(pairs, size=2100, count=4, steps=100),
)


def check(call, loops, device):
    """Raise unless `call` gives with `loops` on `device` what it gives with the tensor operations on the host."""
    for place, (found, expected) in enumerate(zip(call(loops, device), call(tensor, HOST), strict=True)):
        found, expected = (torch.as_tensor(part, dtype=torch.float64).cpu() for part in (found, expected))
        size = max(1.0, float(expected.nan_to_num(0.0, 0.0, 0.0).abs().max()))
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-9 * size, msg=f"Result {place}: {{}}".format)
