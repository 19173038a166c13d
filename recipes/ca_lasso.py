"""The Lasso with one all-reduce for s steps. With no --data, it compares s=1, a large s and the default solver.

torchrun --nproc-per-node 2 recipes/ca_lasso.py
torchrun --nproc-per-node 2 recipes/ca_lasso.py --data FILE --alpha-ratio 0.05 --solver s-step
"""

from examples import diabetes_products

from torch_ca._cli.recipe import parser_for, run_recipe

if __name__ == "__main__":
    run_recipe(parser_for(__doc__, model="lasso").parse_args(), diabetes_products, compare_with_s=256)
