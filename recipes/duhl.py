"""DuHL: only a share of the data is in fast memory. --data may be a folder from torch-ca convert.

torchrun --nproc-per-node 2 recipes/duhl.py
torchrun --nproc-per-node 2 recipes/duhl.py --data FILE --memory-budget 512MB --device cuda
"""

from examples import odd_digits

from torch_ca._cli.recipe import parser_for, run_recipe

if __name__ == "__main__":
    parser = parser_for(__doc__, solver="duhl")
    parser.add_argument("--model", choices=["lasso", "elastic-net", "ridge", "svm", "logistic"], default="lasso")
    run_recipe(parser.parse_args(), odd_digits)
