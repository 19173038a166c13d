"""A kernel support vector machine or kernel ridge regression; --solver s-step is CA-KSVM or CA-KRR.

torchrun --nproc-per-node 2 recipes/ca_kernel.py
torchrun --nproc-per-node 2 recipes/ca_kernel.py --data FILE --test-data FILE --gamma 0.05
"""

from examples import odd_digits

from torch_ca._cli.recipe import parser_for, run_recipe

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--model", choices=["kernel-svm", "kernel-ridge"], default="kernel-svm")
    run_recipe(parser.parse_args(), odd_digits)
