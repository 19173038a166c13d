from ..solvers import ConjugateGradient, WorkingSet
from ..solvers._run import budget_bytes
from ..solvers._working_set.rounds import kernel_block_size


def plan_kernel(planner, ridge, budget):
    whole = planner.data.shape[0] <= kernel_block_size(budget_bytes(budget, planner.data.nbytes), ridge)
    return planner.solver or (ConjugateGradient(budget) if ridge and not whole else WorkingSet(budget)), "kernel"
