"""Sums in a few bits for each entry."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ca._comm import Communicator
from torch_ca._comm.exchange import FeatureSpace
from torch_ca._comm.rounded import lanes_for, rounded_sum
from torch_ca._compute import cpu, tensor


def summed(group, values, reach):
    rank = dist.get_rank(group)
    comm = Communicator(group)
    own = torch.from_numpy(values[rank])
    total = torch.empty_like(own)
    found = rounded_sum(comm, own, total, [-0.1 * rank, 1e300], reach)
    return total.numpy(), own.numpy(), found, comm.collectives, comm.bytes_sent


@settings(max_examples=20)
@given(
    size=st.integers(2, 4),
    length=st.integers(1, 30) | st.just(5003),
    scale=st.sampled_from([0, 1e-100, 1, 1e100]),
    reach=st.sampled_from([0, 1e-3, 1, 1e6]),
    seed=st.integers(0, 99),
)
def test_the_sum_and_the_remainders_make_up_the_whole(ranks, *, size, length, scale, reach, seed):
    values = scale * np.random.default_rng(seed).standard_t(2, (size, length))
    totals, left, found, _, _ = zip(*ranks(size, summed, values, reach * scale), strict=True)
    assert all(np.array_equal(total, totals[0]) for total in totals) and len(set(map(str, found))) == 1
    np.testing.assert_allclose(totals[0] + sum(left), values.sum(0), rtol=0, atol=1e-14 * np.abs(values).max())
    assert np.square(left).sum() <= 0.25 * np.square(values).sum()
    assert found[0].numbers == pytest.approx([-0.05 * size * (size - 1), size * 1e300], rel=1e-15)


def test_a_sum_that_is_like_the_last_takes_one_message_of_under_two_bytes_an_entry(ranks):
    last, values = np.random.default_rng(0).normal(size=(2, 3, 30_001))
    reach = ranks(3, summed, last, 0.0)[0][2].reach
    *_, collectives, sent = ranks(3, summed, values, reach)[0]
    assert collectives == 1 and sent < 2 * 30_001


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_value_that_is_not_finite_stays_with_its_rank(ranks, fault):
    left = [found[1] for found in ranks(2, summed, np.array([[1.0, fault], [2.0, 3.0]]), 4.0)]
    assert not np.isfinite(left[0][1])


@pytest.mark.parametrize("loops", [cpu, tensor])
@pytest.mark.parametrize("size", [2, 8, 9, 1000, 2**16])
def test_no_lane_overflows_when_every_rank_is_at_the_limit(loops, size):
    lanes = lanes_for(size, reach=2.0)
    given = torch.tensor([5.0, -5.0, 2.0, 0.3, -2.0] * 5, dtype=torch.float64)
    values, total = given.clone(), torch.zeros_like(given)
    words = torch.zeros(-(-len(given) // lanes.in_a_word), dtype=torch.int64)
    figures = loops.round_to_lanes(values, lanes, words)
    loops.add_lanes(words * size, lanes, size, total)
    torch.testing.assert_close(total / size, given.clamp(-2, 2), rtol=0, atol=2 / 60)
    torch.testing.assert_close(total / size + values, given)
    assert figures == pytest.approx([float(given @ given), 5, float(values @ values), 3])


def reduced_in_float32(group, values, numbers):
    space = FeatureSpace(Communicator(group), values.shape[1])
    own = (torch.from_numpy(part[dist.get_rank(group)]) for part in (values, numbers))
    return *(part.numpy() for part in space.reduce(*own, torch.float32)), space.comm.collectives, space.comm.bytes_sent


def test_numbers_keep_every_bit_beside_a_matrix_in_float32(ranks):
    random = np.random.default_rng(0)
    values = random.normal(size=(3, 2001, 5))
    numbers = random.normal(size=(3, 4)) * [1, 1e300, 1e-300, 0]
    numbers[:, 3] = 1.0, np.inf, -2.0
    for sums, totals, collectives, sent in ranks(3, reduced_in_float32, values, numbers):
        np.testing.assert_allclose(sums, values.sum(0), atol=1e-6)
        np.testing.assert_array_equal(totals, numbers[0] + numbers[1] + numbers[2])
        assert collectives == 1 and sent < 4.1 * sums.size
