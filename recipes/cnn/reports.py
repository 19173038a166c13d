"""What a run reports: a line, a JSON row and TensorBoard scalars for each epoch, and a plot."""

import json
import math
from pathlib import Path
from typing import Any

from torch_ca.cli import replacing

Log = list[dict[str, Any]]


def line(row: dict[str, Any]) -> str:
    text = "epoch {epoch:3}  batch {batch_size:6}  rate {rate:<8.3g}  loss {train_loss:.3f}"
    text += "  test error {test_error:5.2f}%  top-5 {top5_error:5.2f}%"
    text += "  with --ema {ema_test_error:5.2f}%" if "ema_test_error" in row else ""
    return (text + "  {images_per_second:,.0f} images/s  {seconds:.1f} s").format(**row)


def write_json(log: Log, path: Path) -> None:
    """Write a line for each epoch. JSON has no NaN or infinity, so those become null."""
    with replacing(path) as file:
        for row in log:
            finite = {key: value if value is not None and math.isfinite(value) else None for key, value in row.items()}
            file.write(f"{json.dumps(finite)}\n".encode())


class Reports:
    """The outputs that the flags ask for, of a run that has the epochs of `log` behind it. Only rank 0 makes one."""

    def __init__(self, flags: Any, log: Log) -> None:
        self._report = flags.report
        self._board = None
        if flags.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self._board = SummaryWriter(flags.tensorboard, purge_step=len(log) + 1)  # hides epochs that are redone
        if self._report and log:
            write_json(log, self._report)

    def add_epoch(self, log: Log) -> None:
        """Report the last epoch of `log`."""
        row = log[-1]
        print(line(row), flush=True)
        if self._report:
            write_json(log, self._report)
        if self._board:
            for key in row.keys() - {"epoch"}:
                self._board.add_scalar(key, row[key], row["epoch"])
            self._board.flush()

    def close(self) -> None:
        if self._board:
            self._board.close()


def plot(runs: dict[str, Log], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = {"test_error": "test error (%)", "batch_size": "batch size", "rate": "learning rate"}
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name, log in runs.items():
            axes.plot([row["epoch"] for row in log], [row[key] for row in log], marker=".", label=name)
        axes.set(xlabel="epoch", ylabel=title, yscale="linear" if key == "test_error" else "log")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)
