"""Lightning, accelerate and Trainer, against plain loops."""

import pytest
from support import run


def test_all_three_reach_the_plain_loops_weights_on_two_ranks(tmp_path):
    assert "all three agree" in run("tests/frameworks_job.py", tmp_path, ranks=2).stdout


@pytest.mark.parametrize("count", [1, 2])
def test_trainer_on_stock_models_and_drawn_settings(tmp_path, count):
    assert "every run agrees" in run("tests/trainer_job.py", tmp_path, ranks=count).stdout
