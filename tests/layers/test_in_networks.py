"""`solve` inside a module: on shards, under DDP, autocast and the compiler, and on a stand-in for a GPU."""

from importlib.util import find_spec

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from draws import assert_near, draw, episodes, gradients, outer_loss
from few_shot import accuracy
from torch import nn

import torch_ca
from torch_ca import losses, solve
from torch_ca.penalties import L1, L2

OF_ROWS = ("X", "y", "weights", "offset")


def _sharded_gradients(group, arguments, by, cuts):
    """Each rank's loss is a share of the whole one."""
    loss, penalty, shape, is_sparse = arguments
    problem = draw(loss, penalty, shape)
    rank = dist.get_rank(group)
    mine = slice(cuts[rank], cuts[rank + 1])
    leaves = {name: part.requires_grad_() for name, part in problem.tensors.items() if part.is_floating_point()}
    own = {name: problem.tensors[name][mine] for name in OF_ROWS} if by == "rows" else {"X": leaves["X"][:, mine]}
    own["X"] = torch_ca.shard(own["X"].to_sparse() if is_sparse else own["X"], by, group)
    share = (rank + 1) / sum(range(len(cuts)))
    found = torch.autograd.grad(share * outer_loss(problem.solve(own)), list(leaves.values()), materialize_grads=True)
    return {name: part.numpy() for name, part in zip(leaves, found, strict=True)}


@pytest.mark.parametrize(
    ("arguments", "by", "cuts"),
    [
        (("squared", "lasso", (31, 9), False), "rows", [0, 12, 31]),
        (("softmax", "uneven-ridge", (23, 70), True), "rows", [0, 1, 1, 23]),
        (("proportions", "box", (30, 7), True), "rows", [0, 3, 10, 19, 30]),
        (("hinge", "ridge", (25, 6), False), "rows", [0, 0, 9, 25]),
        (("pseudo-huber", "groups", (26, 8), False), "columns", [0, 3, 8]),
    ],
)
def test_ranks_get_their_own_rows_gradient_and_all_of_the_penaltys(ranks, arguments, by, cuts):
    parts = ranks(len(cuts) - 1, _sharded_gradients, arguments, by, cuts)
    for name, expected in gradients(draw(*arguments[:3])).items():
        found = [torch.from_numpy(part[name]) for part in parts]
        is_split = name == "X" or (name in OF_ROWS and by == "rows")
        for one in [sum(found)] if is_split else found:
            assert_near([one], [expected], 2e-4)


def _disagreeing(group):
    X, labels = (part[0] for part in episodes())
    rank = dist.get_rank(group)
    for own, y, alpha, message in (
        (X, labels, 1.0 + rank, "disagree on penalty"),
        (X.clone().requires_grad_(rank == 1), labels, 1.0, "requires a gradient"),
        (X, labels[rank:], 1.0, "y has shape"),
    ):
        with pytest.raises(ValueError, match=message):
            solve(torch_ca.shard(own, group=group), y, L2(alpha))


def test_ranks_that_disagree_all_raise(ranks):
    ranks(2, _disagreeing)


class Learner(nn.Module):
    """A backbone, and a head that is fitted to each task's first rows and scored on the others."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.backbone = nn.Sequential(nn.Linear(30, 16), nn.Tanh())
        self.log_alpha = nn.Parameter(torch.tensor(-2.0))

    def forward(self, X, labels):
        features = self.backbone(X.float())
        weight, bias, _ = solve(features[:, :10], labels[:, :10], L2(self.log_alpha.exp()), loss=losses.Softmax())
        return F.cross_entropy((features[:, 10:] @ weight.mT + bias[:, None]).mT, labels[:, 10:])


def _trained(model, tasks=slice(None)):
    """The gradients of its parameters."""
    X, labels = episodes(4, 20)
    model(X[tasks], labels[tasks]).backward()
    return [parameter.grad for parameter in model.parameters()]


def _under_ddp(group):
    model = nn.parallel.DistributedDataParallel(Learner(), process_group=group)
    return [part.numpy() for part in _trained(model, slice(dist.get_rank(group), None, 2))]


def test_ddp_averages_the_ranks_tasks(ranks):
    for found in ranks(2, _under_ddp):
        assert_near(map(torch.from_numpy, found), _trained(Learner()), 5e-3)


def test_autocast_and_the_compiler_give_the_plain_gradient():
    expected = _trained(Learner())
    with torch.autocast("cpu", torch.bfloat16):
        assert_near(_trained(Learner()), expected, 0.1)
    assert_near(_trained(torch.compile(Learner(), backend="aot_eager")), expected, 1e-4)


def test_an_overflow_in_a_scaled_loss_reaches_the_gradient():
    X, labels = episodes()
    (solve(X.requires_grad_(), labels, L2(0.1), loss=losses.Softmax()).weight.sum() * torch.inf).backward()
    assert not X.grad.isfinite().any()


@pytest.mark.parametrize("task", [slice(None), 0])
def test_without_autograd_and_on_features_from_inference_mode(task):
    X, labels = (part[task] for part in episodes())
    alpha = torch.tensor(0.1, requires_grad=True)
    expected = solve(X, labels, L1(alpha), loss=losses.Huber()).weight
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            collected = X.clone()
            found = solve(collected, labels, L1(alpha), loss=losses.Huber()).weight
        assert torch.equal(found, expected) and not found.requires_grad
    found = solve(collected, labels, L1(alpha), loss=losses.Huber()).weight
    assert_near(*(torch.autograd.grad(weight.sum(), alpha) for weight in (found, expected)))


@pytest.mark.skipif(not find_spec("triton"), reason="no Triton")
@pytest.mark.parametrize(("loss", "penalty"), [(losses.Squared(), L1(0.1)), (losses.Softmax(), L2(0.1))])
def test_a_device_is_asked_for_no_more_launches_or_waits_by_more_tasks(loss, penalty):
    from stand_in import DEVICE, stand_in

    X, labels = episodes(2)
    expected = solve(X.requires_grad_(), labels, penalty, loss=loss, tol=1e-4).weight
    costs = []
    for copies in (1, 20):
        with stand_in() as counts:
            there = X.detach().repeat(copies, 1, 1).to(DEVICE).requires_grad_()
            weight = solve(there, labels.repeat(copies, 1), penalty, loss=loss, tol=1e-4).weight
            (gradient,) = torch.autograd.grad(weight.square().sum(), there)
            costs.append((counts["launches"], counts["waits"]))
            gradient = gradient[:2].cpu()
    assert costs[0] == costs[1] and weight.device == DEVICE
    assert_near([gradient], torch.autograd.grad(expected.square().sum(), X))


def test_the_few_shot_recipe_learns():
    assert accuracy("ridge", 40, 0, through_head=True) > accuracy("ridge", 0, 0, through_head=True) + 0.05
