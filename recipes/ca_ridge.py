"""Ridge regression with one all-reduce for s steps, in the primal or, for wide data, the dual.

torchrun --nproc-per-node 2 recipes/ca_ridge.py
torchrun --nproc-per-node 2 recipes/ca_ridge.py --data FILE --alpha 1 --solver s-step --block-size 4
"""

from examples import diabetes_products

from torch_ca._cli.recipe import parser_for, run_recipe

if __name__ == "__main__":
    run_recipe(parser_for(__doc__, model="ridge").parse_args(), diabetes_products, compare_with_s=256)
