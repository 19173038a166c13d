"""The optimizers take a layer's data as a network has it, and follow what a training loop does between steps."""

import copy
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
import torch.nn.functional as F
from support import part_of
from torch import nn

import torch_ca
from torch_ca import losses, optim
from torch_ca.penalties import L1, L2, GroupL2

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Using padding='same'")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def converged(optimizer, tol=1e-9):
    for _ in range(200):
        if optimizer.relative_gap() <= tol:
            return optimizer
        optimizer.step()
    pytest.fail(f"a gap of {optimizer.relative_gap()}")


def assert_optimal(optimizer, layer, objective, slope=1e-3):
    """`objective` is smooth, and written with the layer's own forward pass."""
    value = objective()
    assert optimizer.objective() == pytest.approx(value.item(), rel=1e-9, abs=1e-13)
    parameters = [part for part in layer.parameters() if part.requires_grad]
    assert max(part.abs().max() for part in torch.autograd.grad(value, parameters)) < slope


def ridge(layer, alpha=0.01):
    return alpha / 2 * layer.weight.square().sum()


@pytest.mark.parametrize(
    ("layer", "size"),
    [
        (nn.Conv1d(3, 4, 3, stride=2, padding=1), (11,)),
        (nn.Conv1d(2, 1, 4, padding="same", padding_mode="circular", bias=False), (9,)),
        (nn.Conv2d(3, 5, (3, 2), stride=(1, 2), padding=(2, 0), dilation=(2, 1)), (7, 8)),
        (nn.Conv2d(2, 3, 2, padding="same").to(memory_format=torch.channels_last), (5, 6)),
        (nn.Conv2d(2, 3, 3, padding=1, padding_mode="reflect"), (5, 4)),
        (nn.Conv3d(2, 2, 2, padding="valid"), (3, 4, 3)),
    ],
    ids=repr,
)
def test_a_convolution_is_fitted_as_its_forward_pass_computes(layer, size):
    X = normal(7, layer.in_channels, *size)
    Y, weights = torch.randn_like(layer.double()(X)), torch.rand(7, dtype=torch.float64)
    optimizer = converged(optim.Auto(layer, X, Y, L2(0.01), sample_weight=weights))

    def objective():
        return (layer(X) - Y).square().sum(1).flatten(1).mean(1) @ weights / weights.sum() / 2 + ridge(layer)

    assert_optimal(optimizer, layer, objective, 1e-8)
    assert copy.deepcopy(optimizer).objective() == pytest.approx(optimizer.objective())


def test_a_convolutions_bare_weights_take_patches_and_assume_no_geometry_in_silence():
    layer, X, Y = nn.Conv2d(2, 3, 3, padding=1).double(), normal(5, 2, 4, 4), normal(5, 3, 4, 4)
    optimizer = converged(optim.Auto(layer.parameters(), F.unfold(X, 3, padding=1).mT, Y.flatten(2).mT, L2(0.01)))
    assert_optimal(optimizer, layer, lambda: 3 * F.mse_loss(layer(X), Y) / 2 + ridge(layer))
    with pytest.raises(ValueError, match="Pass the module itself"):
        optimizer.set_data(X, Y)
    with pytest.warns(UserWarning, match="no padding or dilation"):
        optimizer.set_data(X.numpy(), Y[..., :2, :2].numpy())


@pytest.mark.parametrize(
    ("layer", "word"),
    [
        (nn.Conv2d(4, 4, 1, groups=2), "groups=2"),
        (nn.ConvTranspose2d(4, 4, 1), "ConvTranspose2d"),
        (nn.utils.parametrizations.weight_norm(nn.Conv2d(4, 4, 1)), "parametrization"),
        (nn.Conv2d(3, 4, 1), "3 channels"),
        (nn.Conv2d(4, 4, 7), "smaller than"),
    ],
)
def test_a_layer_that_cannot_be_fitted_is_refused(layer, word):
    with pytest.raises(ValueError, match=word):
        optim.Auto(layer, normal(2, 4, 5, 5), normal(2, 4, 5, 5), L2(0.1))


@pytest.mark.parametrize("layer", [nn.Linear(6, 5), nn.Conv1d(6, 5, 1)], ids=repr)
@pytest.mark.parametrize("kind", [optim.Auto, optim.CABCD])
@pytest.mark.parametrize("labels", [[0, 1, 3, 4, -100], [1, 4], [2]])
def test_labels_of_tokens_are_row_numbers_as_in_cross_entropy(layer, kind, labels):
    X, y = normal(9, 6, 7), torch.tensor(labels)[torch.randint(len(labels), (9, 7))]
    layer, is_linear = copy.deepcopy(layer).double(), isinstance(layer, nn.Linear)
    given = y.flatten() if len(labels) == 2 else y
    optimizer = converged(kind(layer, X.mT if is_linear else X, given, L2(0.01), loss=losses.Softmax()), 1e-8)
    assert_optimal(
        optimizer, layer, lambda: F.cross_entropy(layer(X.mT).mT if is_linear else layer(X), y) + ridge(layer)
    )


@pytest.mark.parametrize("kind", [optim.Auto, optim.SySCD])
@pytest.mark.parametrize(("outputs", "labels"), [(4, [0, 3, -100]), (2, [0, 1]), (1, [1]), (1, [0, 1, -100])])
def test_each_row_of_a_two_class_loss_takes_its_label_against_the_rest(kind, outputs, labels):
    layer, X, y = nn.Linear(6, outputs).double(), normal(50, 6), torch.tensor(labels).repeat(50)[:50]
    optimizer = converged(kind(layer, X, y, L2(0.01), loss="logistic"))
    truths = (y[:, None] == (torch.arange(outputs) if outputs > 1 else 1)).double()

    def objective():
        return outputs * F.binary_cross_entropy_with_logits(layer(X)[y >= 0], truths[y >= 0]) + ridge(layer)

    assert_optimal(optimizer, layer, objective)


@pytest.mark.parametrize("form", [torch.sigmoid, lambda scores: scores > 0.5, lambda scores: sp.csr_matrix(scores > 0)])
def test_a_column_for_each_label_with_an_offset_beside_a_frozen_bias(form):
    layer, X, offset, y = nn.Linear(6, 3).double(), normal(40, 6), normal(40), form(normal(40, 3))
    layer.bias.requires_grad_(False)
    optimizer = converged(optim.Auto(layer, X, y, L2(0.01), loss="logistic", offset=offset))
    truths = torch.as_tensor(y.toarray() if sp.issparse(y) else y).double()

    def objective():
        return 3 * F.binary_cross_entropy_with_logits(layer(X) + offset[:, None], truths) + ridge(layer)

    assert_optimal(optimizer, layer, objective)


def test_other_labels_are_ranked():
    layer, X, y = nn.Linear(6, 3).double(), normal(40, 6), torch.arange(40) % 3
    optimizer = converged(optim.Auto(layer, X, y, L2(0.01), loss=losses.Softmax()))
    least = optimizer.objective()
    for labels in (y + 1, np.array(["a", "b", "c"])[y], 0.0 + 10 * y):
        optimizer.set_data(X, labels)
        assert optimizer.objective() == least
    with pytest.warns(UserWarning, match="-100 counts as a class"):
        optimizer.set_data(X, 100 * (y - 1))
    assert optimizer.objective() == least
    for labels, word in ((3 * (y > 0), "from 0 to 2"), (0 * y - 100, "At least one must count")):
        with pytest.raises(ValueError, match=word):
            optimizer.set_data(X, labels)
    assert optimizer.objective() == least


def in_inference_mode(values):
    with torch.inference_mode():
        return values.clone()


FORMS = {
    "tensor": torch.clone,
    "strided float32": lambda values: torch.stack([values, values], -1).float()[..., 0],
    "inference": in_inference_mode,
    "array": lambda values: values.numpy().copy()[::-1],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_data_that_changes_in_place_names_set_data(form, name):
    data = {"X": normal(301, 8), "y": normal(301), "sample_weight": normal(301).exp()}
    data[name] = values = FORMS[form](data[name])
    optimizer = converged(optim.Auto(nn.Linear(8, 1), penalty=L2(0.01), **data))
    with torch.inference_mode():
        values[[5, 6]] = values[[6, 5]]
    with pytest.raises(RuntimeError, match="set_data"):
        optimizer.relative_gap()
    optimizer.set_data(**data)
    converged(optimizer)
    with torch.inference_mode():
        values *= 2
    with pytest.raises(RuntimeError, match="set_data"):
        optimizer.step()


@pytest.mark.parametrize("form", [sp.csr_matrix, torch.Tensor.to_sparse, torch.clone])
def test_a_change_behind_torchs_back_is_noticed_and_one_beside_the_data_is_not(form):
    bank = normal(60, 4)
    X = form(bank[:50])
    beside, optimizer = (optim.Auto(nn.Linear(4, 1), part, normal(50), L2(0.1)) for part in (bank[:50], X))
    bank[50:] = 0
    converged(beside)
    (X.values() if form is torch.Tensor.to_sparse else X.data)[7] += 1
    with pytest.raises(RuntimeError, match="set_data"):
        optimizer.objective()


def test_a_cut_graph_is_named_once():
    X, y, layer = normal(30, 4).requires_grad_(), normal(30), nn.Linear(4, 1)
    with pytest.warns(UserWarning, match=r"X requires.*detach.*torch_ca\.solve"):
        optimizer = optim.Auto(layer, torch_ca.shard(2 * X), y, L2(0.1))
    optimizer.set_data(3 * X, y)
    converged(copy.deepcopy(optimizer))
    with pytest.warns(UserWarning, match="alpha requires"):
        optim.Auto(layer, X.detach(), y, L2(nn.Parameter(torch.ones(()))))


def test_options_of_a_parameter_group_are_named(tmp_path):
    X, y, layer = normal(30, 4), normal(30), nn.Linear(4, 1)
    for name, value in {"weight_decay": 0.1, "penalty": L1(1.0)}.items():
        groups = [{"params": [layer.weight], name: value}, {"params": [layer.bias], "weight_decay": 0.0}]
        with pytest.warns(UserWarning, match=name) as seen:
            optimizer = optim.Auto(groups, X, y, L2(0.1))
        assert len(seen) == 1
    torch.save(optimizer.state_dict(), tmp_path / "state")
    optimizer.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    with pytest.warns(UserWarning, match="set_penalty"):
        optimizer.param_groups[1]["weight_decay"] = 1.0
    with pytest.raises(ValueError, match="one layer"):
        optimizer.add_param_group({"params": [nn.Parameter(torch.ones(3))]})
    with pytest.raises(AttributeError):
        optimizer.penalty = L1(1.0)


@pytest.mark.parametrize(
    ("kind", "loss", "penalty"),
    [
        (optim.Auto, "squared", L1),
        (optim.Auto, "logistic", L2),
        (optim.CABDCD, "hinge", L2),
        (optim.SySCD, "logistic", L2),
        (optim.CABCD, "squared", L1),
    ],
)
def test_a_new_penalty_goes_on_from_the_layer(kind, loss, penalty):
    X = normal(80, 10)
    y = X @ normal(10, 3) + normal(80, 3)
    y = y if loss == "squared" else y.argmax(1)
    optimizer, fresh = (kind(nn.Linear(10, 3).double(), X, y, penalty(alpha), loss=loss) for alpha in (0.1, 0.099))
    converged(optimizer, 1e-5)
    with pytest.raises(ValueError, match="weights must be 10"):
        optimizer.set_penalty(penalty(1.0, weights=[1, 2]))
    optimizer.set_penalty(new := penalty(0.099))
    optimizer.step()
    assert optimizer.penalty is new and optimizer.relative_gap() < 1e-3
    assert converged(optimizer, 1e-6).objective() == pytest.approx(converged(fresh, 1e-6).objective(), rel=1e-4)


def test_a_penalty_whose_arrays_change_in_place_is_followed():
    layer, X, Y = nn.Linear(5, 4).double(), normal(40, 5), normal(40, 4)
    alpha, weights = torch.tensor(1.0, dtype=torch.float64), np.ones(5)
    optimizer = converged(optim.Auto(layer, X, Y, L2(alpha, weights=weights)))
    state = optimizer.state_dict()
    alpha += 1e-6
    with pytest.raises(ValueError, match="has penalty"):
        optimizer.load_state_dict(state)
    alpha.fill_(0.01)
    assert_optimal(converged(optimizer), layer, lambda: 2 * F.mse_loss(layer(X), Y) + ridge(layer))
    weights[2] = np.inf
    assert converged(optimizer).objective() < np.inf and not layer.weight[:, 2].any()


def channels_on(group, X, Y):
    layer, X = nn.Conv1d(6, 4, 3, padding=1).double(), X.clone()  # processes share a tensor that is sent to them
    optimizer = optim.Auto(layer, *part_of(group, X, Y, cuts=[0, 0, 4, 11]), L2(0.1))
    optimizer.step()
    optimizer.set_penalty(GroupL2(0.3, 3, across_outputs=True))
    converged(optimizer, 1e-12)
    is_first = dist.get_rank(group) == 0
    with pytest.raises(ValueError, match="disagree on penalty"):
        optimizer.set_penalty(L1(1.0 + is_first))
    with pytest.raises(ValueError, match="y has shape"):
        optimizer.set_data(torch_ca.shard(X, group=group), Y[:, :, is_first:])
    X[3] += 1  # only rank 1 has that sample
    with pytest.raises(RuntimeError, match="set_data"):
        optimizer.relative_gap()
    return layer


def test_channels_are_pruned_on_ranks(ranks):
    X = normal(11, 6, 9).cumsum(2)
    Y = F.conv1d(X[:, :2], normal(4, 2, 3), padding=1) + normal(11, 4, 9) / 3
    layer, *others = ranks(3, channels_on, X, Y)
    assert all(torch.equal(layer.weight, other.weight) for other in others)
    slopes, norms = torch.autograd.grad(2 * F.mse_loss(layer(X), Y), layer.weight)[0], layer.weight.norm(dim=(0, 2))
    assert norms[:2].all() and not norms.all() and (slopes.norm(dim=(0, 2)) < 0.3 + 1e-6).all()
    torch.testing.assert_close(slopes[:, :2], -0.3 * (layer.weight / norms[:, None])[:, :2], rtol=0, atol=1e-4)


def labels_on(group, X, y):
    layer = nn.Linear(6, 4).double()
    with warnings.catch_warnings(action="error"):
        converged(optim.Auto(layer, *part_of(group, X, y, cuts=[0, 5, 12, 30]), L2(0.01), loss=losses.Softmax()))
    return layer


def test_a_rank_may_hold_only_labels_that_are_left_out(ranks):
    X, y = normal(30, 6), torch.tensor([-100] * 5 + [3] * 7 + [0, 1] * 9)
    layer = ranks(3, labels_on, X, y)[0]
    assert torch.autograd.grad(F.cross_entropy(layer(X), y) + ridge(layer), layer.weight)[0].abs().max() < 1e-4
