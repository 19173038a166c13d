"""The flags. Nothing heavy is imported here, so --help answers at once."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

MODELS = {
    "lasso": "Lasso",
    "elastic-net": "ElasticNet",
    "group-lasso": "GroupLasso",
    "ridge": "Ridge",
    "svm": "LinearSVC",
    "logistic": "LogisticRegression",
    "kernel-ridge": "KernelRidge",
    "kernel-svm": "SVC",
    "poisson": "PoissonRegressor",
    "gamma": "GammaRegressor",
    "tweedie": "TweedieRegressor",
    "huber": "LinearModel",
    "quantile": "QuantileRegressor",
    "svr": "LinearSVR",
}
CLASSIFIERS = ("svm", "logistic", "kernel-svm")
SOLVERS = (
    "auto",
    "working-set",
    "s-step",
    "accelerated",
    "syscd",
    "duhl",
    "cg",
    "cholesky",
    "newton",
    "quasi-newton",
    "interior-point",
)


class _StoreTyped(argparse.Action):
    """Stores a flag's value, and notes in `typed_flags` that it came from the command line and is no default."""

    def __call__(self, parser: Any, flags: argparse.Namespace, value: Any, option_string: str | None = None) -> None:
        setattr(flags, self.dest, value)
        flags.typed_flags = (*getattr(flags, "typed_flags", ()), self.dest)


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        self.register("action", None, _StoreTyped)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _number_or(word: str) -> Callable[[str], int | str]:
    def parse(text: str) -> int | str:
        return text if text == word else int(text)

    parse.__name__ = f"whole number or {word!r}"  # argparse puts this in its message
    return parse


def _values_of_s(text: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise argparse.ArgumentTypeError(f"give whole numbers above 0 with commas, such as 1,16,128, not {text!r}")
    return [int(part) for part in parts]


def add_scoring_flag(add: Any, purpose: str) -> None:
    add("--scoring", action="append", default=[], metavar="METRIC", help=f"such as roc_auc, {purpose}; may be repeated")


def add_data_flags(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_argument_group("data").add_argument
    add(
        "--data",
        required=required,
        help="LIBSVM, a text table, .xlsx, Parquet, .npy or .npz; parts; or a converted folder. It may be a URL",
    )
    add("--target", help="a table's column to predict, by name or by number from 0; for NumPy data, also a .npy file")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave out a table's column; may be repeated")
    add("--categorical", action="append", default=[], metavar="COLUMN", help="read a column as categories; likewise")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="one more way of writing a missing cell; likewise",
    )
    add("--fill", type=float, help="the number for missing cells (default: the training mean)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the table has one, if the guess is wrong")
    add("--strict", action="store_true", help="refuse text columns and missing cells")
    add("--sheet", help="of a workbook (default: the first that has the target)")
    add("--weight", metavar="COLUMN", help="a table's column of sample weights")
    add("--offset", metavar="COLUMN", help="a table's column to add to the scores, such as the logarithm of exposure")
    add("--encoding", help="a table's text encoding, if it is not Unicode or Windows-1252")
    add("--decimal", choices=[".", ","], help="a table's decimal mark, if it is ambiguous")
    add("--device", default="cpu", help="cpu, or cuda for each rank's own GPU")
    add("--timeout", type=float, default=300, help="seconds that a rank waits for a silent one (default 300)")


def add_fit_flags(parser: argparse.ArgumentParser, required: bool = True) -> None:
    add_data_flags(parser, required)
    group = parser.add_argument_group("model")
    strength = group.add_mutually_exclusive_group().add_argument
    add = group.add_argument
    strength("--alpha", type=float, help="the penalty's weight; for a classifier, beside the mean loss")
    strength(
        "--alpha-ratio", type=float, help="alpha as a fraction of the smallest that gives all zeros under an L1 penalty"
    )
    strength("--C", "-C", type=float, help="a classifier's or svr's weight on the summed loss (default 1)")
    strength("--cv", type=int, metavar="FOLDS", help="choose alpha or C by cross-validation")
    add("--validation-data", help="held-out data that chooses alpha or C, in place of --cv's folds")
    add_scoring_flag(add, "to report; the first also chooses alpha or C")
    add("--min-count", type=int, default=1, metavar="ROWS", help="pool a category's levels that have fewer")
    add(
        "--drop-first",
        action=argparse.BooleanOptionalAction,
        help="take each category's first level for its reference (default: with --errors)",
    )
    add("--warm-start", metavar="MODEL", help="start from a model file, by the names of its columns and levels")
    add("--l1-ratio", type=float, help="the L1 fraction of the penalty")
    add("--group-size", type=_number_or("columns"), help="features in each group of the group lasso, or columns")
    add("--loss", choices=["hinge", "squared-hinge"], help="for svm")
    add("--kernel", choices=["linear", "poly", "rbf", "laplacian", "chi2"], help="default rbf; for svr, linear")
    add("--gamma", type=float, help="the kernel's scale; by default from the data's variance")
    add("--components", type=int, metavar="CENTRES", help="fit a kernel model on so many of the rows, for large data")
    add("--power", type=float, help="for tweedie (default 1.5)")
    add("--delta", type=float, help="for huber (default: from the spread of the residuals)")
    add("--quantile", type=float, help="default 0.5")
    add("--epsilon", type=float, help="for svr")
    add("--one-standard-error", action="store_true", help="with --cv, the strongest penalty that is about as good")
    add("--degree", type=int)
    add("--coef0", type=float)
    add("--probability", action="store_true", help="for kernel-svm: also fit probabilities, for predict")
    add("--balanced", action="store_true", help="weigh classes by their inverse frequency")
    add("--positive", action="store_true")
    add("--no-intercept", action="store_true")
    add("--standardize", "--standardise", action="store_true", help="divide features by their standard deviations")
    add = parser.add_argument_group("solver").add_argument
    add("--solver", choices=SOLVERS, help="default auto")
    add("--s-step", type=_number_or("auto"), help="steps for each all-reduce: a number or auto")
    add(
        "--compare",
        type=_values_of_s,
        metavar="S,S,...",
        help="such as 1,16,128: time those values of s over the same steps, beside the default solver",
    )
    add("--block-size", type=int)
    add("--threads", type=int, help="for each rank; torchrun's default is 1")
    add("--memory-budget", help="such as 512MB, or a fraction of the data such as 0.25")
    add("--tol", type=float, default=1e-4, help="the relative duality gap to reach (default 1e-4)")
    add("--max-iter", type=int, help="the most rounds")
    add("--seed", type=int, default=0)
    add = parser.add_argument_group("output").add_argument
    add("--test-data", help="held-out data to score")
    add(
        "--errors",
        nargs="?",
        const="auto",
        choices=["auto", "nonrobust", "HC0", "HC1"],
        help="print the coefficients with their standard errors, of this kind",
    )
    add("--out", help="the model file to write")
    add("--checkpoint", help="a file to save progress to; the same command resumes from it")
    add("--checkpoint-every", type=float, default=60, metavar="SECONDS")
    add("--report", help="a JSON file for the result")
    add("--plot", help="a picture of the gap against time, or with --cv of the validation curve")
