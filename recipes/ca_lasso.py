"""The Lasso with one all-reduce for s steps. With no --data, it compares s=1, a large s and the default solver.

torchrun --nproc-per-node 2 recipes/ca_lasso.py
torchrun --nproc-per-node 2 recipes/ca_lasso.py --data FILE --compare 1,16,128 --plot gaps.png
torchrun --nproc-per-node 2 recipes/ca_lasso.py --data FILE --alpha-ratio 0.05 --solver s-step
"""

import torch_ca
from torch_ca import cli


def main() -> None:
    flags = cli.parser(__doc__, model="lasso").parse_args()
    with cli.reported(), torch_ca.join_group(flags.device, flags.timeout) as device:
        job = cli.Job(flags, device, example=cli.diabetes_products)
        X, y = job.read_shard()  # this rank's rows; in a script of your own, torch_ca.shard(rows)
        model = job.configure(torch_ca.Lasso())  # settings given here hold, unless a flag is given
        baselines = job.compare(model, s=256)  # the values of --compare; on the example data, 1 and 256
        model.fit(X, y, **job.fit_options)  # all ranks together; each ends with the whole model
        job.report(model, baselines)


if __name__ == "__main__":
    main()
