"""Check torch_ca on a GPU, time it, and write a report.

python benchmarks/gpu.py                      # every part, the most important first
python benchmarks/gpu.py kernels methods      # some parts
python benchmarks/gpu.py --device stand-in    # with no GPU, on tiny data; the times then mean nothing

It runs from a checkout, with no network and no data. A part takes under five minutes. The cases run in a second
process, which is replaced if one crashes or hangs, and the report is written after each.
"""

import argparse
import faulthandler
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO, Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
sys.path[1:1] = [str(ROOT), str(ROOT / "tests"), str(ROOT / "recipes")]

PARTS = ("kernels", "methods", "outputs", "features", "ranks", "passes", "recipes", "times")
_PART_SECONDS = 285
_START_SECONDS = 120  # for a process to import torch and open the GPU
_GRACE_SECONDS = 1  # for a process that hangs to write where
_TRACE_LINES = 40


class Outcome(NamedTuple):
    verdict: str  # "passed", "failed", "skipped", "not reached", or "behind" for a speed goal that was missed
    detail: str = ""
    trace: str = ""
    seconds: float = 0.0


def _attempt(case: Any) -> Outcome:
    from gpu_parts.bench import Behind, Skipped

    try:
        return Outcome("passed", case() or "")
    except (Behind, Skipped) as note:
        return Outcome(type(note).__name__.lower(), str(note))
    except (Exception, SystemExit) as error:
        return Outcome("failed", f"{type(error).__name__}: {error}", traceback.format_exc())


def _serve(flags: argparse.Namespace, connection: Connection, other_end: Connection, log: IO[str]) -> None:
    """Answer a part with its cases' names, and a part and a name with that case's outcome."""
    other_end.close()  # or this process would outlive one that is killed
    faulthandler.enable(log)
    try:
        from gpu_parts import cases_of
        from gpu_parts.bench import Bench

        bench = Bench(flags.device, flags.samples, flags.features)
        connection.send(bench.description())
        while True:
            part, name, seconds = connection.recv()
            faulthandler.dump_traceback_later(seconds, file=log)
            if name is None:
                connection.send(list(cases_of(part, bench)))
            else:
                outcome = _attempt(cases_of(part, bench)[name])
                connection.send((outcome, bench.is_usable()))
            faulthandler.cancel_dump_traceback_later()
    except Exception:
        traceback.print_exc(file=log)
        log.flush()


class Worker:
    """The process that runs the cases. An error in a kernel spoils a process's GPU context for good."""

    def __init__(self, flags: argparse.Namespace) -> None:
        self._flags = flags
        self._process: Any = None
        self.description = ""

    def _start(self) -> None:
        context = multiprocessing.get_context("fork")  # which is safe, since this process never imports torch
        self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._flags, theirs, self._connection, self._log))
        self._process.start()
        theirs.close()
        self.description = self._reply(_START_SECONDS)

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None

    def _reply(self, seconds: float) -> Any:
        cause = f"It took over {seconds:.0f} seconds."
        try:
            if self._connection.poll(seconds + _GRACE_SECONDS):
                return self._connection.recv()
        except (EOFError, OSError):
            self._process.join(_GRACE_SECONDS)
            cause = f"Its process ended, with status {self._process.exitcode}."
        self.stop()
        self._log.seek(0)
        raise ChildProcessError(cause, self._log.read())

    def ask(self, part: str, name: str | None, seconds: float) -> Any:
        if self._process is None:
            self._start()
        self._connection.send((part, name, seconds))
        return self._reply(seconds)

    def run(self, part: str, name: str, seconds: float) -> Outcome:
        started = time.monotonic()
        try:
            outcome, is_usable = self.ask(part, name, seconds)
            if not is_usable:
                self.stop()
        except ChildProcessError as error:
            outcome = Outcome("failed", *error.args)
        return outcome._replace(seconds=time.monotonic() - started)


class Report:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._outcomes: dict[str, dict[str, Outcome]] = {}
        self.verdicts: Counter[str] = Counter()

    def summary(self) -> str:
        return ", ".join(f"{count} {verdict}" for verdict, count in self.verdicts.most_common())

    def add(self, part: str, name: str, outcome: Outcome, description: str) -> None:
        detail = " ".join(outcome.detail.replace("|", "/").split())[:300]
        self._outcomes.setdefault(part, {})[name] = outcome._replace(detail=detail)
        self.verdicts[outcome.verdict] += 1
        print(f"{part}: {name}: {outcome.verdict}. {detail}", flush=True)
        lines = ["# torch_ca on a GPU", "", description, "", self.summary()]
        for title, outcomes in self._outcomes.items():
            lines += ["", f"## {title}", "", "| case | verdict | seconds | detail |", "|---|---|---|---|"]
            lines += [f"| {key} | {one.verdict} | {one.seconds:.1f} | {one.detail} |" for key, one in outcomes.items()]
            for key, one in outcomes.items():
                if one.trace:
                    lines += ["", f"### {key}", "", "```", *one.trace.splitlines()[-_TRACE_LINES:], "```"]
        self._path.write_text("\n".join([*lines, ""]), encoding="utf-8")


def run_part(part: str, worker: Worker, report: Report, case_seconds: float) -> None:
    deadline = time.monotonic() + _PART_SECONDS
    try:
        names = worker.ask(part, None, _START_SECONDS)
    except ChildProcessError as error:
        cause, trace = error.args
        outcome = Outcome("failed", " ".join([cause, *trace.splitlines()[-1:]]), trace)
        return report.add(part, "setting up", outcome, worker.description)
    for name in names:
        seconds = min(case_seconds, deadline - time.monotonic())
        outcome = worker.run(part, name, seconds) if seconds > 0 else Outcome("failed")
        if outcome.verdict == "failed" and seconds < case_seconds and time.monotonic() >= deadline:
            outcome = Outcome("not reached", "The part ran out of time. Run it again: its kernels are compiled now.")
        report.add(part, name, outcome, worker.description)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N or stand-in")
    parser.add_argument("--samples", type=int, help="of the fits that are timed beside the CPU (default: 200,000)")
    parser.add_argument("--features", type=int, help="of those, if they are dense (default: 256)")
    parser.add_argument("--case-seconds", type=float, default=120, help="after which a case counts as failed")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    flags = parser.parse_args()
    if unknown := set(flags.parts) - set(PARTS):
        parser.error(f"{min(unknown)!r} is no part. They are {', '.join(PARTS)}.")
    os.environ.pop("WORLD_SIZE", None)
    if int(os.environ.pop("RANK", 0)):  # under torchrun, one rank does it all; the part "ranks" starts its own group
        return
    worker = Worker(flags)
    report = Report(flags.report)
    try:
        for part in flags.parts or PARTS:
            run_part(part, worker, report, flags.case_seconds)
    finally:
        worker.stop()
    print(f"{report.summary()}. See {flags.report}.")
    sys.exit(bool(report.verdicts["failed"] or report.verdicts["not reached"]))


if __name__ == "__main__":
    main()
