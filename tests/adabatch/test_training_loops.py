"""Schedules by steps, resuming in mid-epoch, streams, samplers, and losses over tokens."""

import copy
import itertools
import math
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from support import batch_of
from test_adabatch import Noisy, sgd
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.optim import lr_scheduler as rates
from torch.utils.data import IterableDataset, TensorDataset, WeightedRandomSampler

from torch_ca.adabatch import Accumulator, AdaBatch, AdaBatchLoader, NoisePolicy

SCHEDULES = {
    "cosine": lambda o: rates.CosineAnnealingLR(o, 60),
    "one-cycle": lambda o: rates.OneCycleLR(o, [0.1, 0.3], 60),
    "restarts": lambda o: rates.CosineAnnealingWarmRestarts(o, 30),
    "warm-up": lambda o: rates.SequentialLR(o, [rates.LinearLR(o, 0.01, 1, 9), rates.ExponentialLR(o, 0.93)], [9]),
}


def following(name, rule, interval="step"):
    optimizer, loader = sgd(), AdaBatchLoader(range(80), 4, seed=0)
    return (
        optimizer,
        loader,
        AdaBatch.from_scheduler(SCHEDULES[name](optimizer), loader, interval=interval, rule=rule, max_batch_size=16),
    )


def steps_of(optimizer, loader, scheduler, epochs):
    for _ in range(epochs):
        for batch in loader:
            row = batch.tolist(), scheduler.batch_size, [group["lr"] for group in optimizer.param_groups]
            optimizer.step()
            scheduler.step()
            yield row


@pytest.mark.parametrize(("rule", "power"), [("linear", 1), ("sqrt", 0.5)])
@pytest.mark.parametrize("name", SCHEDULES)
def test_rate_over_batch_follows_any_schedule_by_samples_and_resumes(name, rule, power):
    plain, expected = SCHEDULES[name](sgd()), []
    for _ in range(60):
        expected.append(plain.get_last_lr())
        plain.optimizer.step()
        plain.step()
    rows, seen = list(steps_of(*following(name, rule), 3)), 0
    for batch, size, found in rows:
        wanted, peak = np.array(expected[seen // 4]), max(row[0] for row in expected[: seen // 4 + 1])
        np.testing.assert_allclose(found, wanted * (size / 4) ** power)
        assert size == min(16, 4 * 2 ** math.floor(math.log2(peak / wanted[0]) + 1e-9))
        assert len(batch) == batch_of(80 - seen % 80, size, 4)
        seen += len(batch)
    assert seen == 240 and len(rows) < 55
    stopped, resumed = following(name, rule), following(name, rule)
    list(itertools.islice(steps_of(*stopped, 3), 27))
    for k in (2, 1, 0):
        resumed[k].load_state_dict(copy.deepcopy(stopped[k].state_dict()))
    assert list(steps_of(*resumed, 2)) == rows[27:]


def test_a_plateau_grows_the_batch_and_a_ramp_may_shrink_it():
    scheduler, sizes = AdaBatch.from_scheduler(rates.ReduceLROnPlateau(sgd(), factor=0.5, patience=0), 4), []
    for metric in (3, 2, 2, 1, 1):
        scheduler.step(metric)
        sizes.append(scheduler.batch_size)
    assert sizes == [4, 4, 8, 8, 16] and scheduler.get_last_lr()[0] == pytest.approx(0.1)
    for unit, each in (("samples", 1), ("tokens", 10)):
        loader, sizes = AdaBatchLoader(range(30), 4), []
        scheduler = AdaBatch.from_ramp(sgd(), loader, {8 * each: 7, 20 * each: 2}, unit=unit)
        for batch in loader:
            sizes.append(len(batch))
            scheduler.optimizer.step()
            scheduler.step(tokens=each * len(batch) if each > 1 else None)
        assert sizes == [4, 4, 7, 7, 2, 2, 2, 2] and scheduler.get_last_lr()[0] == 0.1


def test_a_second_scheduler_or_the_wrong_interval_is_noticed():
    ours = AdaBatch(optimizer := sgd(), 4, 2)
    theirs = rates.CosineAnnealingLR(optimizer, 5)
    optimizer.step()
    theirs.step()
    with pytest.raises(ValueError, match="from_scheduler"):
        ours.step()
    optimizer, loader, scheduler = following("cosine", "linear")
    list(loader)
    optimizer.step()
    with pytest.warns(UserWarning, match="interval='epoch'"):
        scheduler.step()


@given(st.integers(1, 40), st.lists(st.integers(1, 9), min_size=1, max_size=5), st.booleans())
def test_every_sample_comes_once_whatever_the_sizes(samples, sizes, drop_last):
    loader, seen = AdaBatchLoader(range(samples), sizes[0], drop_last=drop_last), []
    assert len(loader) == len(list(loader))
    for batch, size in zip(loader, itertools.cycle(sizes)):
        seen += batch.tolist()
        assert len(batch) == loader.batch_size or len(seen) == samples
        loader.batch_size = size
    assert len(set(seen)) == len(seen) and len(seen) > samples - (loader.batch_size if drop_last else 1)


def test_prefetching_workers_change_size_at_once_and_survive_a_peek():
    loader, seen = AdaBatchLoader(Noisy(), 2, num_workers=2), []
    peeking = iter(loader)
    next(peeking)
    for batch in loader:
        seen.append(batch.int().tolist())
        loader.batch_size += 2
        next(peeking, None)
    assert [len(batch) for batch in seen] == [2, 4, 6, 8, 2] and sorted(itertools.chain(*seen)) == list(range(22))


def order(seed, **options):
    torch.manual_seed(seed)
    return next(iter(AdaBatchLoader(range(50), 50, **options))).tolist()


def test_the_order_follows_the_seed_and_a_first_version_state_means_seed_zero():
    assert order(1) == order(1) == order(2, generator=torch.Generator().manual_seed(1)) != order(2)
    loader = AdaBatchLoader(range(50), 50)
    AdaBatch(sgd(), loader, 9).load_state_dict({"version": 1, "epoch": 0, "growths": 0, "base_lrs": [0.1, 0.3]})
    assert next(iter(loader)).tolist() == np.random.default_rng([0, 0]).permutation(50).tolist()


def some_steps(group, steps, state, sampled):
    torch.manual_seed(dist.get_rank())
    sampler = WeightedRandomSampler(torch.arange(50.0) // 10, 40, replacement=False) if sampled else None
    loader = AdaBatchLoader(range(50), 7, micro_batch=2, group=group, sampler=sampler)
    if state:
        loader.load_state_dict(state)
    batches = itertools.islice(loader.steps(), steps)
    return [
        k for b in batches for piece, w in zip(b, b.weights, strict=True) if w for k in piece.tolist()
    ], loader.state_dict()


@pytest.mark.parametrize("sampled", [False, True])
def test_an_epoch_resumes_on_another_number_of_ranks(ranks, sampled):
    before = ranks(2, some_steps, 3, None, sampled)
    after = ranks(3, some_steps, None, before[1][1], sampled)
    assert sorted(k for seen, _ in before + after for k in seen) == list(range(10 * sampled, 50))


class Stream(IterableDataset):
    def __init__(self, values):
        self.values = values

    def __iter__(self):
        return iter(self.values)


def streamed(group):
    rank, rows = dist.get_rank(group), []
    stream = Stream([100.0 * rank + k for k in range((3, 24, 11)[rank])])
    loader = AdaBatchLoader(stream, 6, micro_batch=3, group=group)
    for steps in (2, None):
        for batch in itertools.islice(loader.steps(), steps):
            rows.append([(piece.tolist(), weight) for piece, weight in zip(batch, batch.weights, strict=True)])
            loader.batch_size = 9
        state, loader = loader.state_dict(), AdaBatchLoader(stream, 6, micro_batch=3, group=group)
        loader.load_state_dict(state)
    return rows


def test_unequal_streams_end_together_and_resume(ranks):
    steps = [sum(parts, []) for parts in zip(*ranks(3, streamed), strict=True)]
    batches = [[value for piece, weight in step if weight for value in piece] for step in steps]
    assert sorted(itertools.chain(*batches)) == [*range(3), *range(100, 124), *range(200, 211)]
    for step, batch in zip(steps, batches, strict=True):
        assert sum(np.mean(piece) * weight for piece, weight in step) / 3 == pytest.approx(np.mean(batch))


def tagging():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)).double()
    tags = torch.randint(3, (23, 5)).masked_fill(torch.arange(5) >= torch.randint(1, 6, (23, 1)), -100)
    return model, TensorDataset(torch.randn(23, 5, 4).double(), tags), torch.tensor([1.0, 0.2, 5.0]).double()


def train_on_tokens(group, wrap):
    (model, dataset, classes), policy = tagging(), NoisePolicy(group=group)
    if is_sharded := wrap in ("fsdp", "fsdp, one sync"):
        for part in (model[0], model):
            fully_shard(part, mesh=DeviceMesh.from_group(group, "cpu"))
    elif group is not None:
        model = nn.parallel.DistributedDataParallel(model, process_group=group)
    model = torch.compile(model, backend="aot_eager") if wrap == "compiled" else model
    optimizer, loader = (
        torch.optim.SGD(model.parameters(), 0.5),
        AdaBatchLoader(dataset, 10, micro_batch=3, group=group, seed=0),
    )
    scheduler, accumulator = (
        AdaBatch(optimizer, loader, policy=policy),
        Accumulator(model, optimizer, policy=policy, max_norm=0.3, sync_each_piece=wrap != "fsdp, one sync"),
    )

    def loss_of(piece):
        summed = F.cross_entropy(model(piece[0]).flatten(0, 1), piece[1].flatten(), classes, reduction="sum")
        return summed, classes[piece[1][piece[1] >= 0]].sum()

    with warnings.catch_warnings(action="ignore"), torch.profiler.profile() if is_sharded else nullcontext() as profile:
        for batch in loader.steps():
            accumulator.step(batch, loss_of)
    scheduler.step()
    weights = [p.full_tensor() if is_sharded else p for p in model.parameters()]
    reductions = is_sharded and sum(event.name.startswith("c10d::_reduce_scatter") for event in profile.events())
    return nn.utils.parameters_to_vector(weights).detach().numpy(), policy.noise_scale, reductions


def test_a_weighted_loss_over_tokens_gets_the_whole_batchs_gradient(ranks):
    model, dataset, classes = tagging()
    optimizer = torch.optim.SGD(model.parameters(), 0.5)
    for rows in torch.from_numpy(np.random.default_rng([0, 0]).permutation(23)).split(10):
        optimizer.zero_grad()
        F.cross_entropy(model(dataset[rows][0]).flatten(0, 1), dataset[rows][1].flatten(), classes).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.3)
        optimizer.step()
    results = [ranks(3, train_on_tokens, wrap)[2] for wrap in ("ddp", "fsdp", "fsdp, one sync", "compiled")]
    for weights, _, _ in [*results, train_on_tokens(None, None)]:
        np.testing.assert_allclose(weights, nn.utils.parameters_to_vector(model.parameters()).detach(), atol=1e-12)
    assert 0 < results[0][1] < np.inf and [found[1] for found in results] == pytest.approx([results[0][1]] * 4, 1e-5)
    assert (results[1][2], results[2][2]) == (2 * 5, 2 * 3)  # two sharded modules, in five passes or three steps


def test_a_short_last_batch_is_no_noisier_than_the_schedule():
    optimizer, loader = sgd(), AdaBatchLoader(range(2052), 16)
    scheduler = AdaBatch.from_step_lr(optimizer, loader, step_size=1, gamma=0.5)
    for _ in range(6):
        sizes = [len(batch) for batch in loader]
        assert sum(sizes) == 2052 and len(sizes) == len(loader)
        assert loader.batch_size == 16 or min(sizes) >= 0.75 * loader.batch_size
        optimizer.step()
        scheduler.step()


def test_a_loop_that_counts_steps_is_held_at_the_schedules_end():
    optimizer, loader, scheduler = following("cosine", "linear")
    with pytest.warns(UserWarning, match="schedule ended"):
        rows = list(steps_of(optimizer, loader, scheduler, 6))
    assert rows[-1][2] == pytest.approx([0, 0])


@pytest.mark.parametrize("keep", [False, True])
def test_weight_decay_for_each_sample(keep):
    optimizer, loader = torch.optim.AdamW([torch.zeros(1)], 0.1, weight_decay=0.2), AdaBatchLoader(range(64), 4)
    schedule = rates.StepLR(optimizer, 1, 0.25)
    scheduler = AdaBatch.from_scheduler(schedule, loader, interval="epoch", rule="sqrt", keep_weight_decay=keep)
    optimizer.step()
    scheduler.step()
    (group,) = optimizer.param_groups
    plain = 0.025 * 0.2 / 4
    assert loader.batch_size == 16
    assert group["lr"] * group["weight_decay"] / 16 == pytest.approx(plain if keep else plain / 2)


def test_adam_under_the_default_rule_is_warned_of():
    optimizer = torch.optim.Adam([torch.zeros(1)])
    with pytest.warns(UserWarning, match="sqrt"):
        AdaBatch.from_scheduler(rates.StepLR(optimizer, 1), 4)


def test_two_optimizers_on_one_loader_both_keep_their_rate_over_batch():
    loader, optimizers = AdaBatchLoader(range(64), 4), [sgd(), sgd()]
    schedulers = [
        AdaBatch.from_scheduler(rates.ExponentialLR(optimizer, gamma), loader, interval="epoch")
        for optimizer, gamma in zip(optimizers, (0.5, 0.25), strict=True)
    ]
    for epoch in (1, 2, 3):
        for optimizer, scheduler in zip(optimizers, schedulers, strict=True):
            optimizer.step()
            scheduler.step()
        found = [optimizer.param_groups[0]["lr"] * 4 / loader.batch_size for optimizer in optimizers]
        assert found == pytest.approx([0.1 * 0.5**epoch, 0.1 * 0.25**epoch]) and loader.batch_size == 4 * 2**epoch


def test_timms_schedulers_are_followed():
    from timm.scheduler import CosineLRScheduler

    optimizer, loader = sgd(), AdaBatchLoader(range(64), 4)
    scheduler = AdaBatch.from_scheduler(CosineLRScheduler(optimizer, 6), loader, interval="epoch")
    for epoch in range(1, 6):
        optimizer.step()
        scheduler.step()
        wanted = 0.05 * (1 + math.cos(math.pi * epoch / 6))
        assert optimizer.param_groups[0]["lr"] * 4 / loader.batch_size == pytest.approx(wanted)
    assert loader.batch_size == 32


def local_steps(group):
    from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
    from torch.distributed.optim import PostLocalSGDOptimizer

    weight = nn.Parameter(torch.zeros(1))
    optimizer = PostLocalSGDOptimizer(torch.optim.SGD([weight], 0.1), PeriodicModelAverager(1, process_group=group))
    scheduler = AdaBatch.from_step_lr(optimizer, 4, step_size=1, gamma=0.25)
    for _ in range(2):
        weight.grad = torch.tensor([-1.0 - 2 * dist.get_rank(group)])
        optimizer.step()
        scheduler.step()
    return weight.item(), scheduler.batch_size


@pytest.mark.filterwarnings("ignore:When period is 1")
def test_post_local_sgd(ranks):
    assert [tuple(found) for found in ranks(2, local_steps)] == [(pytest.approx(0.3), 16)] * 2


def regression_run(sampled):
    torch.manual_seed(0)
    model, policy, points = nn.Linear(3, 1), NoisePolicy(threshold=100), torch.randn(50, 4)
    sampler = WeightedRandomSampler(torch.arange(50.0), 50) if sampled else None
    loader = AdaBatchLoader(points, 6, micro_batch=3, sampler=sampler)
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    scheduler = AdaBatch.from_scheduler(rates.CosineAnnealingLR(optimizer, 30), loader, policy=policy)
    accumulator = Accumulator(model, optimizer, policy=policy)

    def steps():
        while loader.epoch < 3:
            for batch in loader.steps():
                rate_over_batch = optimizer.param_groups[0]["lr"] / loader.batch_size
                loss = accumulator.step(batch, lambda piece: F.mse_loss(model(piece[:, :3]), piece[:, 3:]))
                scheduler.step()
                yield batch.size, rate_over_batch, float(loss), str(policy.noise_scale)

    return {"model": model, "loader": loader, "scheduler": scheduler, "policy": policy}, steps()


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("sampled", [False, True])
def test_a_run_resumes_in_mid_epoch_through_distributed_checkpoint(sampled, tmp_path):
    (stopped, steps), (fresh, resumed_steps) = regression_run(sampled), regression_run(sampled)
    list(itertools.islice(steps, 3))
    dcp.save(stopped, checkpoint_id=tmp_path)
    dcp.load(fresh, checkpoint_id=tmp_path)
    rest = list(steps)
    assert list(resumed_steps) == rest and len(rest) > 10


def test_a_policy_grows_the_batch_between_epochs_while_rate_over_batch_follows_the_schedule():
    sizes, ratios, _, _ = zip(*regression_run(False)[1], strict=True)
    assert sizes == (6,) * 8 + (2,) + (12,) + (10,) * 2 + (9,) * 2 + (17, 17, 16)
    steps_read = np.cumsum((0, *sizes[:-1])) // 6
    np.testing.assert_allclose(ratios, 0.05 / 6 * (1 + np.cos(np.pi * steps_read / 30)) / 2)


def test_a_first_version_loader_state_resumes_in_mid_epoch():
    place = {"epoch": 2, "steps": 1, "taken": [7], "order": None}
    loader = AdaBatchLoader(range(20), 3)
    loader.load_state_dict({"version": 1, "batch_size": 7, "epoch": 3, "seed": 5, "samples": 20, "place": place})
    assert torch.cat(list(loader)).tolist() == np.random.default_rng([5, 2]).permutation(20)[7:].tolist()
