"""A kernel support vector machine or kernel ridge regression; --solver s-step is CA-KSVM or CA-KRR.

torchrun --nproc-per-node 2 recipes/ca_kernel.py
torchrun --nproc-per-node 2 recipes/ca_kernel.py --data FILE --test-data FILE --gamma 0.05
torchrun --nproc-per-node 2 recipes/ca_kernel.py --data FILE --components 3000  # on centres, for many rows
"""

import torch_ca
from torch_ca import cli

MODELS = {"kernel-svm": torch_ca.SVC, "kernel-ridge": torch_ca.KernelRidge}


def main() -> None:
    parser = cli.parser(__doc__)
    parser.add_argument("--model", choices=list(MODELS), default="kernel-svm")
    flags = parser.parse_args()
    with cli.reported(), torch_ca.join_group(flags.device, flags.timeout) as device:
        job = cli.Job(flags, device, example=cli.odd_digits)
        X, y = job.read_shard()  # this rank's rows; in a script of your own, torch_ca.shard(rows)
        model = job.configure(MODELS[flags.model](kernel="rbf", gamma="scale"))  # these hold, unless a flag is given
        model.fit(X, y, **job.fit_options)  # all ranks together; each ends with the whole model
        job.report(model)


if __name__ == "__main__":
    main()
