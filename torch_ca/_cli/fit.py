"""torch-ca fit"""

from argparse import Namespace

from .._comm import join_group
from .job import Job
from .models import apply_flags, estimator_for


def run(flags: Namespace) -> None:
    with join_group(flags.device, flags.timeout) as device:
        job = Job(flags, device)
        apply_flags(estimator_for(flags), flags, device)  # finds a mistake before the data is read
        X, y = job.read_shard()
        job.report(job.configure(estimator_for(flags)).fit(X, y, **job.fit_options))
