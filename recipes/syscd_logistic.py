"""Logistic regression by SySCD, on all the cores of each rank.

torchrun --nproc-per-node 2 recipes/syscd_logistic.py
torchrun --nproc-per-node 2 recipes/syscd_logistic.py --data FILE --C 10 --threads 8
"""

from examples import odd_digits

from torch_ca._cli.recipe import parser_for, run_recipe

if __name__ == "__main__":
    run_recipe(parser_for(__doc__, model="logistic", solver="syscd").parse_args(), odd_digits)
