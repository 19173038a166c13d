"""Fit convex models with certified answers, on one process or under `torchrun -m torch_ca`."""

import atexit
import gc

from .._importing import imported
from .errors import reported
from .flags import MODELS, Parser, add_data_flags, add_fit_flags, add_scoring_flag


def build_parser() -> Parser:
    parser = Parser(prog="torch-ca", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True, parser_class=Parser)
    fit = commands.add_parser("fit", help="fit a model to a data file")
    fit.add_argument("model", choices=list(MODELS))
    add_fit_flags(fit)
    predict = commands.add_parser("predict", help="write a model's predictions")
    predict.add_argument("--model", required=True, help="a file written by fit --out")
    predict.add_argument("--out", help=".parquet, .csv, .tsv, .json or .jsonl (default: CSV on standard output)")
    predict.add_argument("--keep", action="append", default=[], metavar="COLUMN", help="copy a column; may be repeated")
    add_scoring_flag(predict.add_argument, "to report, if the data has the target")
    predict.add_argument("--probabilities", action="store_true", help="add a column for each class")
    add_data_flags(predict, True)
    export = commands.add_parser("export", help="write a model as ONNX, to serve it without torch")
    export.add_argument("--model", required=True, help="a file written by fit --out")
    export.add_argument("--out", required=True, help="the .onnx file")
    convert = commands.add_parser("convert", help="turn LIBSVM text into a memory-mapped folder")
    convert.add_argument("--data", required=True)
    convert.add_argument("--out", required=True, help="a new folder")
    convert.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    plan = commands.add_parser("plan", help="model the default method and the s-step methods on a number of ranks")
    add_data_flags(plan, False)
    plan.add_argument("--shape", type=int, nargs=2, metavar=("SAMPLES", "FEATURES"), help="in place of --data")
    plan.add_argument("--density", type=float, default=1.0, help="the fraction of non-zeros, with --shape")
    plan.add_argument("--model", choices=list(MODELS), default="lasso")
    plan.add_argument("--components", type=int, metavar="CENTRES", help="for a kernel model on so many centres")
    plan.add_argument("--ranks", type=int, help="default: those of this job")
    plan.add_argument("--C", "-C", type=float, default=1.0, help="the summed loss's weight against an L2 penalty")
    plan.add_argument("--plot", help="a picture of the default method's time, up to 1,024 ranks or --ranks")
    plan.add_argument("--block-size", type=int, default=1)
    plan.add_argument(
        "--machine", choices=["here", "exascale", "spark", "cloud"], default="here", help="here: calibrate"
    )
    plan.add_argument("--latency", type=float, metavar="SECONDS", help="of a message, in place of the machine's")
    plan.add_argument("--bandwidth", type=float, metavar="BYTES_PER_SECOND", help="in place of the machine's")
    return parser


def _skip_lasting_objects() -> None:
    """In a process of our own, spare the garbage collector its searches of the libraries, now and as Python ends."""
    gc.freeze()
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    flags = build_parser().parse_args(arguments)
    with reported():
        command = imported(f"_cli.{flags.command}")
        if arguments is None:
            _skip_lasting_objects()
        command.run(flags)
