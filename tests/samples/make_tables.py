"""Write models of a table, with their predictions, into a version's folder: python make_tables.py tests/samples/vN"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torch_ca
from torch_ca._cli.main import main

ROWS = np.arange(24)
FRAME = pd.DataFrame(
    {
        "size": ROWS**2 % 7 / 2,
        "shop": np.array(["north", "south", "east"])[ROWS % 3],
        "code": pd.Categorical(ROWS % 4 * 10),
        "open": ROWS % 5 < 2,
    }
)
Y = FRAME["size"] + ROWS % 3 + ROWS % 4 / 2 + FRAME["open"]
COMMANDS = {
    "table-ridge": "ridge --target y --categorical code --missing -1",
    "table-logistic": "logistic --target shop --standardize --fill 2",
    "table-kernel": "kernel-ridge --target y --ignore code",
    "table-references": "poisson --target y --categorical code --drop-first",
}


def write_table(path):
    table = FRAME.assign(y=Y).astype(object)
    table.loc[1, "size"], table.loc[2, "size"], table.loc[3, "code"] = None, -1, None
    table.to_csv(path, index=False)


def predict(model, data, out):
    main(["predict", "--model", str(model), "--data", str(data), "--out", str(out)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    write_table(data := folder / "table.csv")
    for name, line in COMMANDS.items():
        main(["fit", *line.split(), "--data", str(data), "--out", str(folder / f"{name}.pt")])
        predict(folder / f"{name}.pt", data, folder / f"{name}.csv")
    model = torch_ca.Ridge().fit(FRAME, Y)
    model.save(folder / "frame.pt")
    pd.DataFrame({"prediction": model.predict(FRAME)}).to_csv(folder / "frame.csv", index=False)
