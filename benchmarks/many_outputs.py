"""Sweeps, many targets, many labels and narrow features, each beside what scikit-learn or himalaya offers for it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from common import header, peak_above, row, run_parts
from data import counts, embeddings, load
from scipy.sparse import csr_matrix, issparse
from sklearn import linear_model, svm
from sklearn.metrics import f1_score, log_loss, r2_score
from sklearn.multiclass import OneVsRestClassifier

import torch_ca

_HELD_OUT = 0.1  # of the rows, for the score
_CS = np.geomspace(1e-3, 1e3, 13)
_ALPHAS = np.geomspace(10, 1e6, 11)


class Job(NamedTuple):
    data: Callable[[], tuple[Any, Any]]
    ours: Callable[[Any, Any], Any]  # from X and y to a fitted model
    peer: Callable[[Any, Any], Any]
    score: Callable[[Any, Any], float] = r2_score


def responses(rows: int, width: int, targets: int, dtype: Any = np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Targets whose noise ranges from a fifth of the signal to five times it."""
    random = np.random.default_rng(3)
    X = embeddings(rows, width, 2)[0]
    signal = X @ random.standard_normal((width, targets), np.float32)
    signal /= signal.std(0)
    noise = random.standard_normal(signal.shape, np.float32) * np.geomspace(0.2, 5, targets)
    return X.astype(dtype), (signal + noise).astype(dtype)


def hidden_words(folder: Any, labels: int) -> tuple[Any, Any]:
    """The labels are whether a review has each of some words, which are taken out of the features."""
    X = load(folder, "imdb")[0].tocsc()
    by_use = np.argsort(-np.diff(X.indptr))
    hidden = by_use[200 : 200 + 5 * labels : 5]
    return X[:, np.setdiff1d(by_use, hidden)].tocsr(), csr_matrix(X[:, hidden] > 0, dtype=np.int8)


def our_sweep(X: np.ndarray, y: np.ndarray) -> Any:
    cut = len(y) * 4 // 5
    model = torch_ca.LogisticRegressionCV(Cs=_CS, scoring="neg_log_loss", patience=2)
    return model.fit(X[:cut], y[:cut], validation=(X[cut:], y[cut:]))


def their_sweep(X: np.ndarray, y: np.ndarray) -> Any:
    """With warm starts and the same patience."""
    cut = len(y) * 4 // 5
    model = linear_model.LogisticRegression(warm_start=True, max_iter=1000)
    tried: list[tuple[float, int, np.ndarray, np.ndarray]] = []
    for step, C in enumerate(_CS):
        model.set_params(C=C).fit(X[:cut], y[:cut])
        tried.append((log_loss(y[cut:], model.predict_proba(X[cut:])), step, model.coef_, model.intercept_))
        if step - min(tried)[1] == 2:
            break
    model.coef_, model.intercept_ = min(tried)[2:]
    return model


def himalaya_folds(X: np.ndarray, y: np.ndarray) -> Any:
    from himalaya.kernel_ridge import KernelRidgeCV

    return KernelRidgeCV(_ALPHAS, cv=5, fit_intercept=True, solver_params={"n_targets_batch": 2000}).fit(X, y)


def their_lasso(alpha: float, precompute: bool, X: np.ndarray, y: np.ndarray) -> Any:
    return linear_model.Lasso(alpha, precompute=precompute, copy_X=False).fit(np.asarray(X, np.float32, "F"), y)


def jobs(folder: Any) -> dict[str, Job]:
    def accuracy(y: np.ndarray, found: np.ndarray) -> float:
        return float(np.mean(y == found))

    def both(name: str, *arguments: Any, **settings: Any) -> tuple[Any, Any]:
        ours, theirs = (getattr(package, name)(*arguments, **settings) for package in (torch_ca, linear_model))
        return ours.fit, theirs.fit

    voxels = partial(responses, 1500, 3000, 5000)
    return {
        "a sweep of C, 12,000 × 384, 100 classes": Job(
            partial(embeddings, 12_000, 384, 100), our_sweep, their_sweep, accuracy
        ),
        "a sweep of C, 20,000 × 512, 200 classes": Job(
            partial(embeddings, 20_000, 512, 200), our_sweep, their_sweep, accuracy
        ),
        "ridge, an alpha for each of 5,000 targets, 5 folds": Job(
            voxels, torch_ca.RidgeCV(_ALPHAS, cv=5, alpha_per_target=True).fit, himalaya_folds
        ),
        "the same by leave-one-out": Job(voxels, *both("RidgeCV", _ALPHAS, alpha_per_target=True)),
        "ridge, 20,000 × 500 × 500, float32": Job(partial(responses, 20_000, 500, 500), *both("Ridge", 100.0)),
        "ridge, 1,500 × 6,000 × 500, float64": Job(
            partial(responses, 1500, 6000, 500, np.float64), *both("Ridge", 100.0)
        ),
        "50 Lassos, 20,000 × 2,000 booleans": Job(
            partial(counts, 20_000, 2000, 50, bool), torch_ca.Lasso(0.02).fit, partial(their_lasso, 0.02, True)
        ),
        "500 such Lassos": Job(
            partial(counts, 20_000, 2000, 500, bool), torch_ca.Lasso(0.02).fit, partial(their_lasso, 0.02, True)
        ),
        "a Lasso, 10,000 × 30,000 bytes": Job(
            partial(counts, 10_000, 30_000, 1, np.int8), torch_ca.Lasso(0.06).fit, partial(their_lasso, 0.06, False)
        ),
        "100 labels of imdb": Job(
            partial(hidden_words, folder, 100),
            torch_ca.LinearSVC().fit,
            OneVsRestClassifier(svm.LinearSVC(tol=0.1), n_jobs=2).fit,
            partial(f1_score, average="micro"),
        ),
    }


def compare(flags: Any) -> None:
    of_memory = "our extra MB", "the peer's extra MB", "MB of inputs"
    header("job", "torch_ca (s)", "peer (s)", "times as fast", "our score", "the peer's score", *of_memory)
    for name, job in jobs(flags.data).items():
        if flags.match not in name:
            continue
        X, y = job.data()
        cut = round(X.shape[0] * (1 - _HELD_OUT))
        train = X[:cut], y[:cut]
        job.ours(train[0][:, :50], train[1] if issparse(y) or y.ndim == 1 else train[1][:, :10])  # loads the kernels
        runs = [peak_above(partial(fit, *train)) for fit in (job.ours, job.peer)]
        extras, seconds, models = zip(*runs, strict=True)
        scores = [job.score(y[cut:], model.predict(X[cut:])) for model in models]
        inputs = sum(part.data.nbytes for part in train)
        sizes = [f"{size / 1e6:,.0f}" for size in (*extras, inputs)]
        row(name, *seconds, seconds[1] / seconds[0], *(f"{score:.3f}" for score in scores), *sizes)


if __name__ == "__main__":
    run_parts(__doc__, {"outputs": compare})
