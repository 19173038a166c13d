"""Measure everything, and write the tables and plots of docs/benchmarks.md. It takes about an hour on two cores."""

import re
import subprocess
import sys
from pathlib import Path

from common import parser_for

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs/benchmarks.md"
# Each table's name on the page, and the script and flags that print it.
TABLES = {
    **{part: f"everyday.py --only {part}" for part in ("everyday", "suite", "models")},
    "outputs": "many_outputs.py",
    "tables": "tables.py",
    "sweep": "sweep.py --seed 7",
    "regret": "regret.py --seed 11",
    **{part: f"hosts.py --only {part}" for part in ("hosts", "counts")},
    "resources": "resources.py",
    **{part: f"scaling.py --only {part}" for part in ("ranks", "spark")},
    "s-step": "s_step.py",
    "links": "slow_network.py --only s baselines",
    "faults": "faults.py",
    "syscd": "syscd.py",
    **{part: f"duhl_rules.py --only {part}" for part in ("rules", "disk")},
    "device": "device_counts.py",
    **{part: f"adabatch_training.py --only {part}" for part in ("cifar", "transformer", "cnn", "overhead", "probe")},
    "cnn-link": "slow_network.py --delays 10 --only adabatch",
    "papers": "papers.py",
}


def write(name: str, tables: str) -> None:
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = pattern.subn(lambda match: f"{match[1]}\n{tables.strip()}\n\n{match[2]}", PAGE.read_text())
    assert found == 1, f"{PAGE} has no place for {name}."
    PAGE.write_text(page)


def main() -> None:
    flags, failed = parser_for(__doc__, TABLES).parse_args(), []
    for name in flags.only:
        script, *options = TABLES[name].split()
        command = [sys.executable, HERE / script, flags.data, "--out", PAGE.parent / "images", *options]
        with subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, text=True) as job:
            lines: list[str] = []
            for line in job.stdout or ():
                print(line, end="", flush=True)
                lines += [line] if line.startswith("|") or (lines and lines[-1] != "\n" == line) else []
        failed.append(name) if job.returncode else write(name, "".join(lines))
    sys.exit(f"These failed, and keep their old tables: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
