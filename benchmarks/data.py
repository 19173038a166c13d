"""The benchmarks' data sets. Those that are not generated are looked for, by name, anywhere under one folder."""

import gzip
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix, hstack
from sklearn.preprocessing import OneHotEncoder, normalize

import torch_ca

FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
Pair = tuple[Any, np.ndarray]


def find(folder: Path, name: str) -> Path:
    return next((path for ending in ("", ".gz") for path in folder.rglob(Path(name).name + ending)), Path(name))


def fashion(part: str = "train") -> Pair:
    """Fashion-MNIST's pixels as bytes, and its ten classes."""
    pixels, labels = (
        gzip.decompress((FASHION / f"{part}-{kind}-ubyte.gz").read_bytes()) for kind in ("images-idx3", "labels-idx1")
    )
    return np.frombuffer(pixels, np.uint8, offset=16).reshape(-1, 784), np.frombuffer(labels, np.uint8, offset=8) + 0


def zipf(rows: int = 500_000, words: int = 500_000, length: int = 80) -> Pair:
    """Documents as tf-idf, with word frequencies that fall as 1/(rank + 20), and labels from a tenth of the words."""
    random = np.random.default_rng(1)
    ranks = (20 * (words / 20 + 1) ** random.random(rows * length, np.float32) - 20).astype(np.int32)
    X = csr_matrix((np.ones(len(ranks)), ranks.clip(0, words - 1), np.arange(0, len(ranks) + 1, length)), (rows, words))
    X.sum_duplicates()
    rarity = 1 + np.log(rows / (1 + np.bincount(X.indices, minlength=words)))
    X.data = (1 + np.log(X.data)) * rarity[X.indices]
    scores = normalize(X, copy=False) @ np.where(random.random(words) < 0.1, random.normal(size=words), 0)
    return X, np.where(scores + random.normal(0, 0.3 * scores.std(), rows) > np.median(scores), 1.0, -1.0)


def click_log(rows: int, fields: int = 20, drift: float = 0.0) -> Pair:
    """One level of each field, from 3 levels to a third of the rows, with Zipf's tail. A fifth of the rows are clicks.

    Rows belong to 50 kinds of user, each with levels of its own among the popular ones. With `drift`, that share of
    every field's popularity has moved on by the last row, and the rate of clicks has risen.
    """
    random = np.random.default_rng(2)
    sizes = np.round(np.geomspace(3, rows / 3, fields)).astype(np.int64)
    kinds = random.integers(50, size=rows)
    dates = np.linspace(0, 1, rows)
    columns = np.empty((rows, fields), np.int32)
    scores = 3 * drift * (dates - 0.5) - 1.7
    for field, (size, first) in enumerate(zip(sizes, sizes.cumsum() - sizes, strict=True)):
        levels = ((size + 1.0) ** random.random(rows) - 1).astype(np.int64)
        levels = np.where(random.random(rows) < 0.2, kinds, levels)
        levels = (levels + np.floor(8 * dates) * int(drift * size / 8)).astype(np.int64) % size
        columns[:, field] = first + levels
        scores += random.normal(0, 0.3, size)[levels]
    X = csr_matrix(
        (np.ones(columns.size, np.float32), columns.ravel(), np.arange(rows + 1) * fields), (rows, sizes.sum())
    )
    return X, np.where(random.logistic(size=rows) < scores, 1.0, -1.0)


@cache
def load(folder: Path, name: str) -> Pair:
    """A LIBSVM file as CSR, or as an array if it is mostly full; or one of the named sets."""
    if name == "zipf":
        return zipf()
    if name == "fashion":
        pixels, labels = fashion()
        return pixels / 255, np.where(np.isin(labels, (0, 2, 4, 6)), 1.0, -1.0)
    if name == "covtype":
        features = pd.get_dummies(frame := pd.read_parquet(find(folder, "covtype.parquet"))).drop(columns="CoverType")
        X = features.to_numpy(float)
        return np.ascontiguousarray((X - X.min(0)) / (X.max(0) - X.min(0))), frame["CoverType"].to_numpy(int)
    if name == "mice":
        arrays = np.load(find(folder, "mice.npz"))
        return arrays["X"].astype(float), arrays["y"]
    rows, y = torch_ca.read_libsvm(find(folder, "flights_onehot" if name == "flights" else name))
    X = csr_matrix((rows.values().numpy(), rows.col_indices().numpy(), rows.crow_indices().numpy()), rows.shape)
    return X.toarray() if X.nnz > 0.5 * X.shape[0] * X.shape[1] else X, y.numpy()


def policies(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """freMTPL2's features, seven of them categories, and the whole table."""
    table = pd.read_parquet(find(folder, "freMTPL2.parquet"))
    levels = {name: table[name] for name in ("Area", "VehBrand", "VehGas", "Region", "VehPower")}
    levels |= {"DrivAge": table["DrivAge"].clip(upper=90), "VehAge": table["VehAge"].clip(upper=30)}
    numbers = {"BonusMalus": table["BonusMalus"] / 100, "Density": np.log(table["Density"].astype(float))}
    return pd.DataFrame(levels).astype("category").assign(**numbers), table


def delays(folder: Path) -> Pair:
    """Four months of flights: five categories one-hot, beside the distance in miles and the time of day as hhmm."""
    table = pd.read_parquet(find(folder, "flights.parquet"))
    table = table[table["month"].isin(["m1", "m2", "m3", "m4"])]
    levels = OneHotEncoder().fit_transform(table[["carrier", "origin", "dest", "tailnum", "flight"]].astype(str))
    hours = table["hour"].astype(str).str[1:].astype(float)
    return hstack([levels, np.c_[table["distance"], 100 * hours]], "csr"), (table["arr_delay"] > 15).to_numpy()


def embeddings(rows: int, width: int, classes: int) -> Pair:
    """Overlapping classes in float32, with a spectrum that falls as a network's features' does."""
    random = np.random.default_rng(1)
    y = random.integers(classes, size=rows)
    rotation = random.normal(size=(width, width))
    latent = random.normal(size=(rows, width)) + 0.2 * random.normal(size=(classes, width))[y]
    return (latent / np.sqrt(np.arange(1, width + 1)) @ rotation / 4).astype(np.float32), y


def regression(rows: int, width: int, targets: int = 1, used: float = 1.0, neighbours: int = 1) -> Pair:
    """Normal features, each the sum of `neighbours` draws that it shares with the next; a share is `used`."""
    random = np.random.default_rng(1)
    draws = random.normal(size=(rows, width))
    X = sum((np.roll(draws, shift, 1) for shift in range(1, neighbours)), draws)
    truth = random.normal(size=(width, targets)) * (random.random((width, 1)) < used)
    return X, (X @ truth + neighbours * random.normal(size=(rows, targets))).squeeze()


def counts(rows: int, width: int, targets: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Features of 0 and 1, or up to 2 in bytes. Each target has 30 causes."""
    random = np.random.default_rng(4)
    X = random.integers(2 if dtype is bool else 3, size=(rows, width), dtype=np.int8)
    by_feature = np.ascontiguousarray(X.T)
    signals = [random.normal(size=30) @ by_feature[random.choice(width, 30)] for _ in range(targets)]
    y = np.transpose(signals) + 2 * random.normal(size=(rows, targets))
    return X.astype(dtype), y.squeeze().astype(np.float32)


def by_columns(X: Any) -> Any:
    return np.asfortranarray(X) if isinstance(X, np.ndarray) else X.tocsc()


def alpha_max(X: Any, y: np.ndarray) -> float:
    return float(np.abs(X.T @ (y - y.mean())).max() / len(y))
