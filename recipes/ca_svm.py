"""A linear support vector machine; --solver s-step is SA-SVM.

torchrun --nproc-per-node 2 recipes/ca_svm.py
torchrun --nproc-per-node 2 recipes/ca_svm.py --data FILE --test-data FILE --C 1 --solver s-step
"""

from examples import odd_digits

from torch_ca._cli.recipe import parser_for, run_recipe

if __name__ == "__main__":
    run_recipe(parser_for(__doc__, model="svm", loss="hinge").parse_args(), odd_digits)
