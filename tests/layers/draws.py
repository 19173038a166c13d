"""Seeded problems for `solve`, and a check of its gradients by central differences."""

from typing import NamedTuple

import torch
import torch.nn.functional as F

import torch_ca
from torch_ca import losses, penalties


class PseudoHuber(losses.Loss):
    def value(self, scores, targets):
        return torch.sqrt(1 + (scores - targets) ** 2) - 1


class Counts(losses.Loss):
    """Its least value depends on the target."""

    def value(self, scores, targets):
        return scores.exp() - targets * scores


def _labels(signal):
    """Every class has some rows."""
    classes = signal.shape[-1]
    labels = signal.argmax(-1)
    labels[..., :classes] = torch.arange(classes)
    return labels


def _truths(signal):
    return signal > signal.median(-2, keepdim=True).values + 0.3


# Each loss, and its targets from a noisy signal with a column for each output.
LOSSES = {
    "squared": (losses.Squared(), torch.clone),
    "huber": (losses.Huber(0.7), torch.clone),
    "poisson": (losses.Poisson(), lambda signal: (signal / 2).exp()),
    "tweedie": (losses.Tweedie(1.4), lambda signal: (signal / 2).exp()),
    "pseudo-huber": (PseudoHuber(), torch.clone),
    "counts": (Counts(), lambda signal: (signal / 2).exp()),
    "logistic": (losses.Logistic(), _truths),
    "proportions": (losses.Logistic(), lambda signal: (signal / 2).sigmoid()),
    "squared-hinge": (losses.SquaredHinge(), _truths),
    "softmax": (losses.Softmax(), _labels),
    "soft-labels": (losses.Softmax(), lambda signal: (signal / 2).softmax(-1)),
    "hinge": (losses.Hinge(), _labels),
    "quantile": (losses.Quantile(0.3), torch.clone),
    "insensitive": (losses.EpsilonInsensitive(0.2), torch.clone),
}
# Each penalty, from the tensors of a draw.
PENALTIES = {
    "ridge": lambda t: penalties.L2(t["alpha"]),
    "uneven-ridge": lambda t: penalties.L2(t["alpha"], weights=t["factors"]),
    "partly-free": lambda t: penalties.L2(t["alpha"], weights=t["factors"] * (torch.arange(len(t["factors"])) > 0)),
    "lasso": lambda t: penalties.L1(t["alpha"], weights=t["factors"]),
    "elastic-net": lambda t: penalties.ElasticNet(t["alpha"], 0.6),
    "positive": lambda t: penalties.L1(t["alpha"], positive=True),
    "box": lambda t: penalties.L2(t["alpha"], lower=-0.2 * t["factors"], upper=0.3),
    "groups": lambda t: penalties.GroupL2(2 * t["alpha"], groups=3, weights=t["factors"][::3]),
    "sparse-groups": lambda t: penalties.GroupL2(t["alpha"], groups=2, l1_ratio=0.3),
}


class Draw(NamedTuple):
    loss: losses.Loss
    penalty: str
    bias: bool
    tensors: dict
    is_sparse: bool = False  # whether X is given so

    def solve(self, tensors=None, **settings):
        t = self.tensors | (tensors or {})
        keywords = {"loss": self.loss, "sample_weight": t["weights"], "offset": t["offset"], "bias": self.bias}
        X = t["X"].to_sparse() if self.is_sparse else t["X"]
        return torch_ca.solve(X, t["y"], PENALTIES[self.penalty](t), **keywords | {"tol": 1e-11} | settings)

    def task(self, index):
        """One of a batch."""
        of_rows = {name: self.tensors[name][index] for name in ("X", "y", "weights", "offset")}
        return self._replace(tensors=self.tensors | of_rows)

    def objective(self, weight, bias):
        """Summed over the tasks, and written without the package's `Terms`."""
        t = self.tensors
        scores = t["X"] @ weight.mT + t["offset"] + (0 if bias is None else bias[..., None, :])
        y = t["y"] if t["y"].ndim == scores.ndim else F.one_hot(t["y"], scores.shape[-1])
        y = y.double()
        if isinstance(self.loss, losses.Softmax):
            each = -y * scores.log_softmax(-1)
        elif isinstance(self.loss, losses.Logistic):
            each = F.softplus(scores, threshold=50) - y * scores
        else:
            each = self.loss.value(scores, 2 * y - 1 if self.loss.target_kind == "binary" else y)
        mean = (each.sum(-1) * t["weights"]).sum(-1) / t["weights"].sum(-1)
        return float(mean.sum() + _penalty_value(PENALTIES[self.penalty](t), weight))


def _penalty_value(penalty, weight):
    factors = 1.0 if penalty.weights is None else penalty.weights
    if not isinstance(penalty, penalties.GroupL2):
        l1, l2 = penalty.shares()
        return penalty.alpha * (factors * (l1 * weight.abs() + l2 * weight**2 / 2)).sum()
    squares = torch.stack([part.square().sum(-1) for part in weight.split(penalty.groups, -1)], -1)
    norms = squares.sqrt()
    return penalty.alpha * ((1 - penalty.l1_ratio) * (factors * norms).sum() + penalty.l1_ratio * weight.abs().sum())


def draw(loss, penalty, shape, *, outputs=3, seed=0, alpha=0.04):
    """`shape` is that of X."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*size):
        return torch.randn(size, generator=generator, dtype=torch.float64)

    X = normal(*shape) + 0.5
    signal = (X[..., :4] - 0.5) @ normal(*shape[:-2], min(4, shape[-1]), outputs) + normal(*shape[:-1], outputs)
    tensors = {
        "X": X,
        "y": LOSSES[loss][1](signal),
        "weights": (normal(*shape[:-1]) / 3).exp(),
        "offset": normal(*shape[:-1], outputs) / 5,
        "alpha": torch.tensor(alpha, dtype=torch.float64),
        "factors": (normal(shape[-1]) / 3).exp(),
    }
    return Draw(LOSSES[loss][0], penalty, seed % 4 != 3, tensors)


def outer_loss(solution, seed=0):
    """Some function of both the weight and the bias."""
    generator = torch.Generator().manual_seed(seed)
    parts = [part for part in solution[:2] if part is not None]
    return sum((part * torch.randn(part.shape, generator=generator, dtype=torch.float64)).sum() for part in parts)


def gradients(problem, **settings):
    """By each floating tensor of the draw. One that the penalty does not use gets zeros."""
    leaves = {name: part.clone().requires_grad_() for name, part in problem.tensors.items() if part.is_floating_point()}
    found = torch.autograd.grad(
        outer_loss(problem.solve(leaves, **settings)), list(leaves.values()), materialize_grads=True
    )
    return dict(zip(leaves, found, strict=True))


def slopes_along(problem, found, step=3e-5):
    """Along one random direction in all tensors: the slope by the gradients `found`, and by differences."""
    generator = torch.Generator().manual_seed(1)
    tensors = problem.tensors
    moves = {name: tensors[name] * torch.randn(tensors[name].shape, generator=generator).double() for name in found}
    ahead, behind = (
        outer_loss(problem.solve({name: tensors[name] + size * move for name, move in moves.items()}))
        for size in (step, -step)
    )
    return float(sum((found[name] * move).sum() for name, move in moves.items())), float(ahead - behind) / (2 * step)


def episodes(tasks=3, rows=10, features=30, seed=0):
    """Features in float64, and labels of five classes."""
    X = torch.randn(tasks, rows, features, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return X, (torch.arange(rows) % 5).expand(tasks, -1)


def ridge(X, Y, alpha):
    """The closed form, in plain torch."""
    mean, level = X.mean(-2, keepdim=True), Y.mean(-2, keepdim=True)
    Z = X - mean
    ridges = torch.diag_embed(alpha * X.shape[-2] * torch.ones_like(mean[..., 0, :]))
    W = torch.linalg.solve(Z.mT @ Z + ridges, Z.mT @ (Y - level))
    return W.mT, (level - mean @ W)[..., 0, :]


def assert_near(found, expected, share=1e-6):
    """Within a share of the largest entry."""
    for one, other in zip(found, expected, strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=share * float(other.detach().abs().max()) + 1e-12)
