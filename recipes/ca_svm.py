"""A linear support vector machine; --solver s-step is SA-SVM.

torchrun --nproc-per-node 2 recipes/ca_svm.py
torchrun --nproc-per-node 2 recipes/ca_svm.py --data FILE --compare 1,16,128 --plot gaps.png
torchrun --nproc-per-node 2 recipes/ca_svm.py --data FILE --test-data FILE --C 1 --solver s-step
"""

import torch_ca
from torch_ca import cli


def main() -> None:
    flags = cli.parser(__doc__, model="svm").parse_args()
    with cli.reported(), torch_ca.join_group(flags.device, flags.timeout) as device:
        job = cli.Job(flags, device, example=cli.odd_digits)
        X, y = job.read_shard()  # this rank's rows; in a script of your own, torch_ca.shard(rows)
        model = job.configure(torch_ca.LinearSVC(loss="hinge"))  # settings given here hold, unless a flag is given
        model.fit(X, y, **job.fit_options)  # all ranks together; each ends with the whole model
        job.report(model)


if __name__ == "__main__":
    main()
