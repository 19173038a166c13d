"""DuHL: only a share of the data is in fast memory. --data may be a folder from torch-ca convert.

torchrun --nproc-per-node 2 recipes/duhl.py
torchrun --nproc-per-node 2 recipes/duhl.py --data FILE --memory-budget 512MB --device cuda
"""

import torch_ca
from torch_ca import cli

MODELS = {
    "lasso": torch_ca.Lasso,
    "elastic-net": torch_ca.ElasticNet,
    "ridge": torch_ca.Ridge,
    "svm": torch_ca.LinearSVC,
    "logistic": torch_ca.LogisticRegression,
}


def main() -> None:
    parser = cli.parser(__doc__, solver="duhl")
    parser.add_argument("--model", choices=list(MODELS), default="lasso")
    flags = parser.parse_args()
    with cli.reported(), torch_ca.join_group(flags.device, flags.timeout) as device:
        job = cli.Job(flags, device, example=cli.odd_digits)
        X, y = job.read_shard()  # this rank's rows; in a script of your own, torch_ca.shard(rows)
        model = job.configure(MODELS[flags.model]())  # settings given here hold, unless a flag is given
        model.fit(X, y, **job.fit_options)  # all ranks together; each ends with the whole model
        job.report(model)


if __name__ == "__main__":
    main()
