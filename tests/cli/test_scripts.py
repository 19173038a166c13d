"""A script of one's own, on `cli.Job`: which settings its model ends with, and --compare."""

import json
import math
import re

import numpy as np
import pytest
from sklearn import linear_model as linear
from sklearn.base import is_classifier
from sklearn.preprocessing import scale
from support import problem

import torch_ca
from torch_ca import cli, losses, penalties, plots
from torch_ca._cli import comparison
from torch_ca._cli.flags import MODELS
from torch_ca._cli.main import main
from torch_ca.solvers import DuHL, Result, SStep, SySCD

X, Y = problem(60, 5)


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def started(name, model, line="", **defaults):
        np.savez("t.npz", X=X, y=Y > 1 if is_classifier(model) else Y - Y.min() + 1)
        job = cli.Job(cli.parser("", model=name, **defaults).parse_args(["--data", "t.npz", *line.split()]))
        data = job.read_shard()
        return job, job.configure(model), data

    return started


def fitted(start, *arguments):
    job, model, data = start(*arguments)
    job.report(model.fit(*data, **job.fit_options))
    return model


CHANGED = {
    "alpha": 0.2,
    "C": 3.0,
    "tol": 1e-9,
    "max_iter": 77,
    "solver": SStep(8, block_size=2, overlap=False),
    "random_state": 5,
    "memory_budget": "1MB",
    "checkpoint": "own.checkpoint",
    "callback": print,
    "verbose": True,
    "fit_intercept": False,
    "standardize": True,
    "positive": True,
    "l1_ratio": 0.25,
    "groups": 2,
    "class_weight": {0: 2.0},
    "kernel": "poly",
    "gamma": 0.3,
    "degree": 2,
    "coef0": 0.5,
    "power": 1.2,
    "quantile": 0.8,
    "epsilon": 0.4,
    "cache_size": 10,
    "n_components": 7,
}


@pytest.mark.parametrize("name", MODELS)
def test_what_a_script_passes_holds_against_every_default(start, name):
    kind = getattr(torch_ca, MODELS[name])
    settings = {key: value for key, value in CHANGED.items() if key in kind().get_params()}
    if name == "huber":
        settings |= {"loss": losses.Huber(2.5), "penalty": penalties.L1(0.3)}
    defaults = {"alpha_ratio": 0.5, "solver": "syscd", "max_iter": 3, "seed": 9, "memory_budget": "2MB"}
    assert start(name, kind(**settings), **defaults)[1].get_params() == kind(**settings).get_params()


@pytest.mark.parametrize(
    ("name", "model", "line", "expected"),
    [
        ("lasso", torch_ca.Lasso(alpha=1.0), "", {"alpha": 1.0}),
        ("lasso", torch_ca.Lasso(0.2, tol=1e-9), "--alpha 0.3 --tol 1e-4", {"alpha": 0.3, "tol": 1e-4}),
        ("lasso", torch_ca.Lasso(random_state=4, max_iter=9), "--seed=0", {"random_state": 0, "max_iter": 9}),
        ("lasso", torch_ca.Lasso(solver=SStep(8, 2)), "--s-step 64", {"solver": SStep(64, 2)}),
        ("lasso", torch_ca.Lasso(solver=SStep(8, 2)), "--solver accelerated", {"solver": SStep(8, 2, True)}),
        ("lasso", torch_ca.Lasso(solver=SStep(8)), "--solver auto", {"solver": "auto"}),
        ("lasso", torch_ca.Lasso(solver=DuHL(0.5, passes=2)), "--memory-budget 1MB", {"solver": DuHL("1MB", passes=2)}),
        ("lasso", torch_ca.Lasso(solver=SySCD(2, 4)), "--threads 1", {"solver": SySCD(1, 4)}),
        ("lasso", torch_ca.ElasticNet(), "--l1-ratio 0.3", {"l1_ratio": 0.3}),
        ("lasso", torch_ca.LassoCV(cv=4, alphas=7), "--cv 3", {"cv": 3, "alphas": 7}),
        ("logistic", torch_ca.LogisticRegression("l1"), "--l1-ratio 0.5", {"penalty": "auto", "l1_ratio": 0.5}),
        ("logistic", torch_ca.LogisticRegression(None), "-C2", {"penalty": "l2", "C": 2}),
        ("logistic", torch_ca.LogisticRegression(l1_ratio=1, tol=0.1), "--cv 2", {"l1_ratios": [1], "tol": 0.1}),
        ("svm", torch_ca.LinearSVC(loss="hinge"), "--loss squared-hinge", {"loss": "squared_hinge"}),
        ("kernel-ridge", torch_ca.KernelRidge(kernel="linear", gamma="scale"), "", {"kernel": "linear"}),
        ("kernel-svm", torch_ca.SVC(n_components=7), "--components 9", {"n_components": 9}),
        ("kernel-svm", torch_ca.SVC(kernel="poly", gamma=2.0), "--kernel rbf", {"kernel": "rbf", "gamma": 2.0}),
        ("huber", torch_ca.LinearModel(losses.Huber(2.0)), "--delta 3", {"loss": losses.Huber(3.0)}),
    ],
)
def test_a_typed_flag_changes_its_own_setting_alone(start, name, model, line, expected):
    settings = start(name, model, line)[1].get_params()
    assert {key: settings[key] for key in expected} == expected


def test_defaults_fill_what_the_script_left_open(start):
    model = start("lasso", torch_ca.Lasso(), solver="syscd", max_iter=30)[1]
    largest = np.abs((X - X.mean(0)).T @ Y).max() / len(Y)
    assert (model.alpha, model.solver, model.max_iter) == (pytest.approx(0.05 * largest), SySCD(), 30)
    model = start("lasso", torch_ca.Lasso(standardize=True), "--alpha-ratio 0.5")[1]
    assert model.alpha == pytest.approx(0.5 * np.abs(scale(X).T @ Y).max() / len(Y))
    with pytest.warns(UserWarning, match="--kernel linear"):
        assert start("kernel-ridge", torch_ca.KernelRidge())[1].kernel == "rbf"


def test_a_search_keeps_the_scripts_model(start):
    ours = fitted(start, "lasso", torch_ca.Lasso(positive=True, fit_intercept=False, tol=1e-12), "--cv 3")
    theirs = linear.LassoCV(positive=True, fit_intercept=False, tol=1e-12, cv=3).fit(X, Y - Y.min() + 1)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert type(fitted(start, "lasso", torch_ca.Ridge(), "--cv 3")) is torch_ca.Ridge
    model = fitted(start, "huber", torch_ca.LinearModel(losses.Quantile(0.8), penalties.L2(1.0, upper=0.1)), "--cv 2")
    assert model.loss == losses.Quantile(0.8) and model.coef_.max() <= 0.1 and model.penalty.alpha != 1


@pytest.mark.parametrize(
    "model",
    [torch_ca.LinearRegression(), torch_ca.RidgeCV(), torch_ca.Ridge([2.0]), torch_ca.LinearModelCV(alphas=3, cv=2)],
)
def test_a_model_of_another_class_is_reported_by_its_name(start, model, capsys):
    fitted(start, "lasso", model, "--report r.json")
    assert re.search(rf"model +{type(model).__name__}", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("model", "line", "message"),
    [
        (torch_ca.Lasso(warm_start=True), "--cv 3", "cannot keep warm_start=True"),
        (torch_ca.LogisticRegression(penalty=None), "--cv 3", "cannot keep penalty=None"),
        (torch_ca.MultiTaskLasso(), "--cv 3", "MultiTaskLasso has no search"),
        (torch_ca.LinearRegression(), "--alpha 1", "--alpha does not apply to LinearRegression"),
        (torch_ca.LassoCV(), "--alpha 1", "chooses its own strength"),
        (torch_ca.LinearModel(None, penalties.L1(0.1)), "--l1-ratio 0.5", "--l1-ratio does not apply"),
        (torch_ca.Lasso(), "--cv 3 --compare 1,4", "not a search"),
    ],
)
def test_what_cannot_be_kept_is_refused_by_name(start, model, line, message):
    with pytest.raises(ValueError, match=message):
        start("lasso", model, line)


def compared(line):
    main(f"fit {line} --report r.json".split())
    with open("r.json") as file:
        return json.load(file)["comparison"]


@pytest.mark.parametrize(
    ("name", "classes"), [("lasso", 0), ("kernel-ridge", 0), ("svm --block-size 2", 2), ("svm", 3)]
)
def test_compare_takes_the_same_steps_on_the_weighted_problem(name, classes, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y = Y.argsort().argsort() * classes // len(Y) if classes else Y
    np.savetxt("t.csv", np.c_[X, 1 + np.arange(60) % 3, y], "%.6f", ",", header="a,b,c,d,e,w,y", comments="")
    rows = compared(f"{name} --data t.csv --target y --weight w --tol 1e-3 --compare 16,6,48 --plot p.png")
    assert list(rows) == ["s = 6", "s = 16", "s = 48", "auto"]
    *stepping, auto = rows.values()
    assert len({row["rounds"] * row["details"]["s"] for row in stepping}) == 1
    assert [row["objective"] for row in stepping] == pytest.approx([stepping[0]["objective"]] * 3, rel=1e-9)
    assert auto["objective"] == pytest.approx(json.loads((tmp_path / "r.json").read_text())["objective"], rel=1e-2)
    assert "Over the same steps" in capsys.readouterr().out


def test_compare_says_when_it_timed_a_part_or_the_steps_differ(start, monkeypatch, capsys):
    fitted(start, "logistic", torch_ca.LogisticRegression(l1_ratio=1, solver="syscd"), "--compare 4,32")
    said = capsys.readouterr().out
    assert "Newton's method" in said and "Over the same steps" not in said and re.search("^SySCD ", said, re.M)
    for name, seconds in {"_WHOLE_SECONDS": 0, "_PART_SECONDS": 0, "_TRIAL_SECONDS": math.ulp(0)}.items():
        monkeypatch.setattr(comparison, name, seconds)
    fitted(start, "lasso", torch_ca.Lasso(1e-3, tol=1e-12), "--compare 1,4")
    said = capsys.readouterr().out
    assert "s = 1 (part)" in said and "s = 1 was timed on a part, 4 of the 16 steps" in said
    assert "s = 4 was stopped short" in said


@pytest.mark.parametrize("values", ["0,4", "1,,2", "auto", "1.5"])
def test_compare_takes_whole_numbers(values, capsys):
    with pytest.raises(SystemExit):
        cli.parser("", model="lasso").parse_args(["--compare", values])
    assert "such as 1,16,128" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("seconds", "rounds"), [((0.011, 0.034, 0.04), 2), ((0.3, 2.0, 2.9), 40), ((1e-3, 1, 50), 9999)]
)
def test_the_labels_of_a_plot_of_gaps_stand_apart(seconds, rounds):
    history = [{"round": k, "seconds": t, "relative_gap": 0.5**k} for k, t in zip((0, 1, rounds), seconds, strict=True)]
    figure = plots.plot_history({"auto": Result("auto", 1.0, 0.0, 0.0, True, 1, history=history)})
    figure.draw_without_rendering()
    for axes in figure.axes:
        low, high = axes.get_xlim()
        labels = [label for label in axes.get_xticklabels(which="both") if low <= label.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in labels if label.get_text()]
        assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)
