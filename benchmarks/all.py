"""Measure everything, and write the tables and plots in docs/. It takes some hours on two cores."""

import re
import subprocess
import sys
from pathlib import Path

from common import parser_for

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
# Each table's name on its page, and the script and flags that print it.
TABLES = {
    **{part: f"everyday.py --only {part}" for part in ("everyday", "suite", "models", "strengths")},
    "errors": "standard_errors.py",
    "outputs": "many_outputs.py",
    **{part: f"layers.py --only {part}" for part in ("layers", "refits", "cvxpylayers", "words", "few-shot")},
    **{f"kernel-{part}": f"kernels.py --only {part}" for part in ("peers", "rows", "covtype", "pairs", "ranks")},
    "kernel-link": "slow_network.py --delays 10 --only kernels",
    "tables": "tables.py",
    "sweep": "sweep.py --seeds 107",
    "regret": "regret.py --seed 109",
    "hosts": "hosts.py",
    "resources": "resources.py",
    **{part: f"scaling.py --only {part}" for part in ("ranks", "spark")},
    "s-step": "s_step.py",
    "links": "slow_network.py --only s baselines",
    "faults": "faults.py",
    "syscd": "syscd.py",
    **{part: f"duhl_rules.py --only {part}" for part in ("rules", "disk")},
    "device": "device_counts.py",
    **{part: f"adabatch_training.py --only {part}" for part in ("cifar", "transformer", "cnn", "overhead", "probe")},
    **{part: f"adabatch_training.py --only {part}" for part in ("cifar-cosine", "cnn-cosine")},
    "cnn-link": "slow_network.py --delays 10 --only adabatch",
    "papers": "papers.py",
}


def write(name: str, tables: str) -> None:
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    (page,) = (page for page in DOCS.glob("*.md") if pattern.search(page.read_text()))
    page.write_text(pattern.sub(lambda match: f"{match[1]}\n{tables.strip()}\n\n{match[2]}", page.read_text()))


def main() -> None:
    flags = parser_for(__doc__, TABLES).parse_args()
    failed = []
    for name in flags.only:
        script, *options = TABLES[name].split()
        command = [sys.executable, HERE / script, flags.data, "--out", DOCS / "images", *options]
        with subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, text=True) as job:
            lines: list[str] = []  # the tables' rows, with one blank line between tables
            for line in job.stdout or ():
                print(line, end="", flush=True)
                ends_table = line == "\n" and lines and lines[-1] != "\n"
                if line.startswith("|") or ends_table:
                    lines.append(line)
        if job.returncode:
            failed.append(name)
        else:
            write(name, "".join(lines))
    sys.exit(f"These failed, and keep their old tables: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
