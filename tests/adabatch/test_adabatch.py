"""The scheduler, loader and accumulation."""

import copy
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from cnn.models import MODELS
from cnn.presets import cifar_presets, imagenet_presets
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.optim.lr_scheduler import MultiStepLR, StepLR
from torch.utils.data import TensorDataset

from torch_ca.adabatch import Accumulator, AdaBatch, AdaBatchLoader, NoisePolicy


def sgd(rate=0.1):
    return torch.optim.SGD([{"params": [nn.Parameter(torch.ones(1))], "lr": rate * k} for k in (1, 3)])


def schedule(scheduler, epochs):
    rows = []
    for _ in range(epochs):
        rows.append((getattr(scheduler, "batch_size", 1), *scheduler.get_last_lr()))
        assert list(rows[-1][1:]) == [group["lr"] for group in scheduler.optimizer.param_groups]
        scheduler.optimizer.step()
        scheduler.step()
    return np.array(rows)


@given(st.integers(1, 4), st.floats(0.05, 1), st.sampled_from([1, 1.5, 2, 8]), st.sampled_from([None, 10, 33]))
def test_rate_over_batch_follows_the_schedule_that_it_replaces(step, gamma, growth, largest):
    options = {"growth": growth, "max_batch_size": largest}
    for ours, theirs in [
        (AdaBatch.from_step_lr(sgd(), 10, step, gamma, **options), StepLR(sgd(), step, gamma)),
        (
            AdaBatch.from_multi_step_lr(sgd(), 10, [5, step, 5], gamma, **options),
            MultiStepLR(sgd(), [5, step, 5], gamma),
        ),
    ]:
        rows = schedule(ours, 9)
        np.testing.assert_allclose(rows[:, 1:] / rows[:, :1] * 10, schedule(theirs, 9)[:, 1:])
        assert rows[-1, 0] <= (largest or np.inf) and (rows[-1, 0] > 10) == (growth > 1 and largest != 10)


# Chapter 7 of the thesis: first batch, growth, first rate, decay of the rate, and the rate that warm-up reaches.
CHAPTER = {
    "fixed-small": (128, 1, 0.01, 0.375, None),
    "fixed-large": (2048, 1, 0.01, 0.375, None),
    "adaptive": (128, 2, 0.01, 0.75, None),
    "multi-fixed": (128, 1, 0.1, 0.25, None),
    "multi-adaptive": (128, 2, 0.1, 0.5, None),
    "multi-fixed-warmup": (1024, 1, 0.1, 0.25, 0.8),
    "multi-adaptive-warmup": (1024, 2, 0.1, 0.5, 0.8),
    "adaptive-4096": (4096, 2, 0.1, 0.2, None),
    **{f"fixed-{size}": (size, 1, 0.1, 0.1, None) for size in (4096, 8192, 16384)},
    **{f"fixed-{size}-warmup": (size, 1, 0.1, 0.1, size / 2560) for size in (8192, 16384, 32768, 65536)},
    **{
        f"adaptive-{size}-warmup-x{g}": (size, g, 0.1, 0.1 * g, size / 2560)
        for size in (8192, 16384)
        for g in (2, 4, 8)
    },
}


def test_every_preset_follows_the_chapter():
    cifar = cifar_presets("vgg19")
    for name, preset in (cifar | imagenet_presets()).items():
        if name != "noise":
            batch, growth, rate, decay, warmed = CHAPTER[name]
            epochs = np.arange(100 if name in cifar else 90)
            stage, rates = epochs // (20 if name in cifar else 30), np.interp(epochs, [0, 5], [rate, warmed or rate])
            rows = schedule(preset.scheduler(sgd(preset.rate), preset.batch_size, None), preset.epochs)
            np.testing.assert_allclose(rows[:, :2], np.c_[batch * growth**stage, rates * decay**stage])
            assert preset.weight_decay == (5e-4 if name in cifar else 1e-4)
    assert [cifar_presets("alexnet")[name].batch_size for name in ("adaptive", "fixed-large")] == [256, 4096]
    assert cifar["adaptive"].compressed(10).milestones == (2, 4, 6, 8)


def test_the_models_have_their_published_sizes():
    sizes = {name: sum(p.numel() for p in build(10).parameters()) for name, build in MODELS.items()}
    assert sizes == {"resnet20": 269_722, "vgg19": 20_040_522, "alexnet": 2_472_266}
    assert all(build(100)(torch.zeros(2, 3, 32, 32)).shape == (2, 100) for build in MODELS.values())


class Noisy:
    def __len__(self):
        return 22

    def __getitem__(self, index):
        return index + torch.rand(()) / 2


def loop(workers):
    optimizer, loader = sgd(), AdaBatchLoader(Noisy(), 4, num_workers=workers)
    return optimizer, loader, AdaBatch(optimizer, loader, 1, decay=0.75, warmup_epochs=2, reference_batch_size=2)


def epoch_of(optimizer, loader, scheduler):
    seen = [batch.tolist() for batch in loader], optimizer.param_groups[1]["lr"]
    optimizer.step()
    scheduler.step()
    return seen


@pytest.mark.parametrize("order", [(0, 2), (2, 0)])
def test_persistent_workers_follow_the_batch_and_resuming_repeats_the_run(order):
    whole, resumed = loop(2), loop(2)
    assert [len(batch) for batch in epoch_of(*whole)[0]] == [4, 4, 4, 4, 4, 2]
    for k in order:
        resumed[k].load_state_dict(copy.deepcopy(whole[k].state_dict()))
    for sizes in ([8, 8, 6], [11, 11], [22]):
        batches, rate = epoch_of(*whole)
        assert [len(batch) for batch in batches] == sizes and (batches, rate) == epoch_of(*resumed)
        assert sorted(map(int, itertools.chain(*batches))) == list(range(22))


def network(normalise=False):
    torch.manual_seed(0)
    inputs = torch.randn(47, 5, dtype=torch.float64)
    layers = [nn.Linear(5, 7), nn.BatchNorm1d(7) if normalise else nn.Tanh(), nn.Linear(7, 1)]
    return nn.Sequential(*layers).double(), TensorDataset(inputs, inputs.sum(1, keepdim=True))


def train(group, micro_batch, normalise=False):
    """Batches of 11 leave 3 samples over, which is too few for 3 ranks."""
    (model, dataset), synced, seen = network(normalise), [], []
    if group is not None:
        model = nn.parallel.DistributedDataParallel(model, process_group=group)
        model.register_comm_hook(group, lambda state, bucket: synced.append(1) or allreduce_hook(state, bucket))
    optimizer, loader = (
        torch.optim.SGD(model.parameters(), 0.1, 0.9),
        AdaBatchLoader(dataset, 11, micro_batch=micro_batch, group=group),
    )
    scheduler, accumulator = AdaBatch(optimizer, loader, 1), Accumulator(model, optimizer, max_norm=1.0)
    for _ in range(2):
        for batch in loader.steps():
            accumulator.step(batch, lambda piece: seen.append(len(piece[0])) or F.mse_loss(model(piece[0]), piece[1]))
        scheduler.step()
    evaluated = [row for x, _ in AdaBatchLoader(dataset, 11, train=False, group=group) for row in x[:, 0].tolist()]
    return nn.utils.parameters_to_vector(model.parameters()).detach().numpy(), len(synced), seen, evaluated


def test_micro_batches_and_uneven_ranks_reach_the_plain_loops_weights(ranks):
    model, dataset = network()
    optimizer = torch.optim.SGD(model.parameters(), 0.1, 0.9)
    for epoch, sizes in enumerate(([11, 11, 11, 11, 3], [16, 16, 15])):
        for batch in torch.from_numpy(np.random.default_rng([0, epoch]).permutation(47)).split(sizes):
            optimizer.zero_grad()
            F.mse_loss(model(dataset[batch][0]), dataset[batch][1]).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
    expected = nn.utils.parameters_to_vector(model.parameters()).detach()
    for results in ([train(None, None)], [train(None, 4)], ranks(2, train, 3), ranks(3, train, 2)):
        for weights, synced, _, _ in results:
            np.testing.assert_allclose(weights, expected, atol=1e-12)
            assert synced == 8 * (len(results) > 1)
        assert sorted(row for result in results for row in result[3]) == sorted(dataset.tensors[0][:, 0].tolist())


def test_batch_normalisation_never_sees_a_single_sample(ranks):
    seen = train(None, 2, True)[2]
    assert min(seen) == 2 and sum(seen) == 2 * 47
    assert all(np.isfinite(result[0]).all() for result in ranks(3, train, 2, True))
    assert [len(batch) for batch in AdaBatchLoader(range(9), 4)] == [4, 5]


@pytest.mark.parametrize("precision", [torch.float16, torch.bfloat16])
def test_mixed_precision_gives_nearly_the_full_gradient(precision):
    gradients = []
    for dtype in (None, precision):
        model, dataset = network()
        accumulator = Accumulator(model.float(), torch.optim.SGD(model.parameters(), 0), precision=dtype)
        for batch in AdaBatchLoader(dataset, 47, micro_batch=10).steps():
            accumulator.step(
                batch, lambda piece, model=model: F.mse_loss(model(piece[0].float()), piece[1].float()) / 100
            )
        gradients.append(model[0].weight.grad)
    assert 0 < (gradients[0] - gradients[1]).norm() < 0.03 * gradients[0].norm()


def two_optimizers(model):
    return [torch.optim.SGD(model[0].parameters(), 0.1, 0.9), torch.optim.AdamW(model[2].parameters(), 0.01)]


def test_several_optimizers_step_on_one_clipped_gradient():
    (model, dataset), (expected, _) = network(), network()
    accumulator, optimizers = Accumulator(model, two_optimizers(model), max_norm=0.5), two_optimizers(expected)
    for batch in AdaBatchLoader(dataset, 13, micro_batch=4, shuffle=False).steps():
        accumulator.step(batch, lambda piece: F.mse_loss(model(piece[0]), piece[1]))
    for x, y in torch.utils.data.DataLoader(dataset, 13):
        expected.zero_grad()
        F.mse_loss(expected(x), y).backward()
        nn.utils.clip_grad_norm_(expected.parameters(), 0.5)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), expected.state_dict())
    for wrong in ([], [*two_optimizers(model), torch.optim.SGD(model.parameters())]):
        with pytest.raises(ValueError, match="each parameter to only one"):
            Accumulator(model, wrong)


def test_an_overflow_in_one_optimizers_gradients_makes_all_skip_the_step():
    model, dataset = network()
    before = copy.deepcopy(model.float().state_dict())
    accumulator = Accumulator(model, two_optimizers(model), precision=torch.float16, max_norm=0.5)
    overflow = model[0].weight.register_hook(lambda gradient: gradient * np.inf)
    for is_skipped, batch in zip((True, False), AdaBatchLoader(dataset, 24).steps(), strict=True):
        accumulator.step(batch, lambda piece: model(piece[0].float()).float().mean() / 100)
        assert [torch.equal(before[name], now) for name, now in model.state_dict().items()] == [is_skipped] * 4
        overflow.remove()


def measure_noise(group, micro_batch, signal):
    """Each sample's gradient is the sample: `signal` plus unit noise, in 20 dimensions. The scale is 1 / signal²."""
    torch.manual_seed(0)
    samples, model, policy = torch.randn(4000, 20) + signal, nn.Linear(20, 1, bias=False), NoisePolicy(group=group)
    model = model if group is None else nn.parallel.DistributedDataParallel(model, process_group=group)
    optimizer, loader = (
        torch.optim.SGD(model.parameters(), 0.1),
        AdaBatchLoader(samples, 20, micro_batch=micro_batch, group=group),
    )
    scheduler, accumulator = AdaBatch(optimizer, loader, policy=policy), Accumulator(model, optimizer, policy=policy)
    for batch in loader.steps():
        accumulator.step(batch, lambda piece: model(piece).mean())
    scheduler.step()
    return policy.noise_scale, loader.batch_size


def test_the_noise_policy_measures_the_noise_scale_and_grows_when_it_is_large(ranks):
    for scale, batch in [measure_noise(None, 7, 0.125), *ranks(2, measure_noise, None, 0.125)]:
        assert scale == pytest.approx(64, rel=0.3) and batch == 40
    assert measure_noise(None, 7, 0.5) == (pytest.approx(4, rel=0.15), 20)
    with pytest.raises(ValueError, match="two pieces"):
        measure_noise(None, None, 0.5)


def test_the_state_of_a_newer_accumulator_is_refused():
    accumulator = Accumulator(nn.Linear(1, 1), sgd())
    with pytest.raises(ValueError, match="up to version 1, not version 2"):
        accumulator.load_state_dict(accumulator.state_dict() | {"version": 2})


@pytest.mark.parametrize("workers", [0, 1])
def test_a_tensor_dataset_is_gathered_into_the_batches_that_collating_gives(workers):
    dataset = torch.utils.data.TensorDataset(torch.rand(23, 2, 3), torch.arange(23))
    by_sample = torch.utils.data.Subset(dataset, range(23))
    gathered, collated = (list(AdaBatchLoader(data, 5, seed=1, num_workers=workers)) for data in (dataset, by_sample))
    torch.testing.assert_close(gathered, collated, rtol=0, atol=0)
