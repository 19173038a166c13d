"""Logistic regression by SySCD, on all the cores of each rank.

torchrun --nproc-per-node 2 recipes/syscd_logistic.py
torchrun --nproc-per-node 2 recipes/syscd_logistic.py --data FILE --C 10 --threads 8
"""

import torch_ca
from torch_ca import cli


def main() -> None:
    flags = cli.parser(__doc__, model="logistic").parse_args()
    with cli.reported(), torch_ca.join_group(flags.device, flags.timeout) as device:
        job = cli.Job(flags, device, example=cli.odd_digits)
        X, y = job.read_shard()  # this rank's rows; in a script of your own, torch_ca.shard(rows)
        model = job.configure(torch_ca.LogisticRegression(solver="syscd"))  # these hold, unless a flag is given
        model.fit(X, y, **job.fit_options)  # all ranks together; each ends with the whole model
        job.report(model)


if __name__ == "__main__":
    main()
