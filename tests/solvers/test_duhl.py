"""DuHL, and data on disk."""

import json
import threading
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.datasets import dump_svmlight_file
from support import make, problem, scores, targets_for, unconverged

import torch_ca
import torch_ca._compute.cpu
from torch_ca._compute import using
from torch_ca._matrix import as_matrix
from torch_ca._tables import mapped
from torch_ca.solvers import DuHL
from torch_ca.solvers._duhl.duhl import DuHLRun
from torch_ca.solvers._duhl.resident import Resident

X, Y = problem(100, 300, 0.2)


def fit(solver):
    return torch_ca.Lasso(0.05, solver=solver, tol=1e-8, random_state=0).fit(sp.csc_matrix(X), Y)


def test_every_rule_converges_and_gaps_copy_least():
    fits = {
        rule: fit(DuHL(selection=rule, refresh=0.05))
        for rule in ("gaps", "exact", "sequential", "random", "importance")
    }
    copied = {rule: model.result_.details["bytes_copied"] for rule, model in fits.items()}
    for model in fits.values():
        np.testing.assert_allclose(model.coef_, fit("auto").coef_, atol=1e-5)
    assert 3 * max(copied.pop("gaps"), copied.pop("exact")) < min(copied.values())
    np.testing.assert_array_equal(fit(DuHL(refresh=0.05)).coef_, fits["gaps"].coef_)


def test_newton_steps_do_not_wait_for_a_refresh_to_find_what_their_certificates_saw():
    model = torch_ca.LogisticRegression(C=30, l1_ratio=1, solver=DuHL(refresh=0.004), random_state=0)
    result = model.fit(sp.csc_matrix(X), Y > 0).result_
    certificates = result.details["bytes_certified"] / as_matrix(sp.csc_matrix(X)).nbytes
    assert result.converged and certificates <= 5 * result.rounds, (certificates, result.rounds)


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_matrix])
def test_only_new_columns_are_copied(storage):
    slow, random, held, entries = as_matrix(storage(X)), np.random.default_rng(0), set(), 0
    resident = Resident(slow, slow.column_counts(), slow.nbytes // 2, slow.device)
    for _ in range(5):
        wanted = random.choice(150, 100, replace=False)
        resident.hold(torch.from_numpy(wanted))
        entries, held = entries + int(slow.column_counts()[list(set(wanted) - held)].sum()), set(wanted)
        np.testing.assert_array_equal(type(slow)(resident.lines(), by_columns=True).dense(), X[:, resident.coordinates])
        assert set(resident.coordinates.tolist()) == held and resident.bytes_copied == entries * slow.stored.entry_bytes


def test_the_background_worker_ends_with_the_fit_and_its_error_reaches_the_caller():
    before = threading.active_count()
    assert fit(DuHL()).result_.details["bytes_refreshed"] > 0
    with (
        mock.patch.object(DuHLRun, "_refresh", side_effect=OSError("disk gone")),
        pytest.raises(OSError, match="disk gone"),
    ):
        fit(DuHL())
    assert threading.active_count() == before


@pytest.mark.parametrize(
    ("solver", "message"), [(DuHL(100), "less than one column"), (DuHL(device="cuda:63"), "not there")]
)
def test_impossible_settings_are_explained(solver, message):
    with pytest.raises(ValueError, match=message):
        fit(solver)


def fit_mapped(group, model, folder, by):
    return model.fit(*torch_ca.open_mapped(folder, by, group=group))


@pytest.mark.parametrize("name", ["lasso", "hinge", "logistic"])
def test_converted_data_fits_within_a_budget_alone_and_on_ranks(name, tmp_path, ranks, monkeypatch):
    model = make(name, tol=1e-7, memory_budget=16_000)
    y = targets_for(model, Y)
    dump_svmlight_file(X, y, str(tmp_path / "data"), zero_based=False)
    monkeypatch.setattr(mapped, "_PIECE", 500)
    torch_ca.convert_libsvm(tmp_path / "data", tmp_path / "mapped")
    on_disk, _ = torch_ca.open_mapped(tmp_path / "mapped")
    np.testing.assert_allclose(on_disk.T.dense().T, X, 1e-15)
    for fitted in (
        fit_mapped(None, model, tmp_path / "mapped", None),
        ranks(2, fit_mapped, model, tmp_path / "mapped", "rows")[1],
    ):
        assert "DuHL" in fitted.result_.solver
        np.testing.assert_allclose(scores(fitted, on_disk), scores(make(name).fit(X, y), X), atol=5e-3)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_mapped_dense_array_is_fitted_in_place(order, tmp_path):
    np.save(tmp_path / "X.npy", np.array(X, order=order))
    with mock.patch("torch_ca._compute.cpu.transpose", wraps=torch_ca._compute.cpu.transpose) as transpose:
        model = torch_ca.Lasso(0.05, memory_budget=0.25, tol=1e-8).fit(np.load(tmp_path / "X.npy", mmap_mode="r"), Y)
    assert all(call.args[0].values.numel() <= X.size / 4 for call in transpose.call_args_list)  # within the budget
    assert "DuHL" in model.result_.solver
    np.testing.assert_allclose(model.coef_, fit("auto").coef_, atol=1e-5)


def test_a_failed_conversion_leaves_nothing_and_a_damaged_folder_is_refused(tmp_path):
    source, folder = tmp_path / "data", tmp_path / "mapped"
    source.write_text("1 1:2\n1 x\n")
    with pytest.raises(ValueError, match="line 2"):
        torch_ca.convert_libsvm(source, folder)
    assert list(tmp_path.iterdir()) == [source]
    source.write_text("1 1:2\n")
    torch_ca.convert_libsvm(source, folder)
    with pytest.raises(FileExistsError):
        torch_ca.convert_libsvm(source, folder)
    newer = json.dumps(mapped.read_header(folder) | {"version": 2}).encode()
    for name, content, message in [
        ("rows.indices", b"\7\0\0\0", "damaged"),
        ("rows.values", b"", "cut off"),
        (mapped.HEADER, newer, "Upgrade"),
    ]:
        (folder / name).write_bytes(content)
        with pytest.raises(ValueError, match=message):
            torch_ca.open_mapped(folder)


def test_only_the_default_budget_grows_to_hold_a_column():
    X, y = problem(60, 3)
    assert torch_ca.Lasso(0.05, solver=DuHL()).fit(X, y).result_.converged
    with pytest.raises(ValueError, match="less than one column"):
        torch_ca.Lasso(0.05, solver=DuHL(0.25)).fit(X, y)


@pytest.mark.parametrize("settings", [{"refresh_order": "random"}, {"subproblem": "direct"}])
def test_the_papers_variants_reach_the_optimum_and_certificates_count_their_reads(settings):
    model = torch_ca.LogisticRegression(C=0.5, l1_ratio=1, tol=1e-6)
    expected = model.fit(X, Y > 1).result_.objective
    result = model.set_params(solver=DuHL(refresh=0.2, **settings)).fit(X, Y > 1).result_
    assert result.objective == pytest.approx(expected, 1e-5) and result.details["bytes_certified"] % X.nbytes == 0


def test_passes_are_honoured_off_the_cpu_kernels():
    with using("tensor"), unconverged():
        models = [make("lasso", max_iter=1).set_params(solver=DuHL(1.0, passes=k)).fit(X, Y) for k in (8, 12)]
    assert models[1].result_.objective < models[0].result_.objective
