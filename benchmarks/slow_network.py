"""Two hosts, as network namespaces of this machine, joined by a delayed link, and one two-node torchrun job on them.

It needs root, and Debian's iproute2, iputils-ping, vde-switch and vde-wirefilter. The namespaces have no route out,
and are removed at the end. The job itself is slow_network_job.py, which runs on a real cluster as it is.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from common import parser_for

ADDRESSES = ("10.77.0.1", "10.77.0.2")


def ip(*arguments: str) -> str:
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


def remove(namespace: str) -> None:
    for pid in ip("netns", "pids", namespace).split():
        subprocess.run(["kill", "-9", pid], stderr=subprocess.DEVNULL)
    ip("netns", "delete", namespace)


@contextmanager
def hosts(round_trip_ms: int) -> Iterator[list[str]]:
    """Each has one interface, `link0` or `link1`. The delay comes from wirefilter, which needs no kernel support."""
    names = [f"torch-ca-{os.getpid()}-{part}" for part in ("0", "1", "wire")]
    with ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(remove, name)
        wire, hub = ["ip", "netns", "exec", names[2]], Path(stack.enter_context(tempfile.TemporaryDirectory()), "hub")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if round_trip_ms:
            for k in range(2):
                ip("-n", names[2], "tuntap", "add", f"link{k}", "mode", "tap")
            subprocess.run(
                [*wire, "vde_switch", "--daemon", "--hub", "--tap", "link0", "--sock", str(hub)],
                check=True,
                stdin=subprocess.DEVNULL,
                **quiet,
            )  # type: ignore[call-overload]
            back = round_trip_ms // 2  # wirefilter counts whole milliseconds each way
            delay = [
                *wire,
                "wirefilter",
                "-v",
                f"{hub}:tap://link1",
                "-d",
                f"LR{round_trip_ms - back}",
                "-d",
                f"RL{back}",
            ]
            process = subprocess.Popen(delay, stdin=subprocess.PIPE, **quiet)  # type: ignore[call-overload]
            stack.callback(lambda: (process.kill(), process.wait()))
            time.sleep(0.5)
        else:
            ip("-n", names[2], "link", "add", "link0", "type", "veth", "peer", "name", "link1")
        for k, address in enumerate(ADDRESSES):
            ip("-n", names[2], "link", "set", f"link{k}", "netns", names[k])
            ip("-n", names[k], "address", "add", f"{address}/24", "dev", f"link{k}")
            for interface in (f"link{k}", "lo"):
                ip("-n", names[k], "link", "set", interface, "up")
        yield names[:2]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--delays", type=int, nargs="+", default=[0, 1, 10], help="round trips, in ms")
    flags, rest = parser.parse_known_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    for delay in flags.delays:
        with hosts(delay) as names:
            times = ip("netns", "exec", names[0], "ping", "-q", "-c", "30", "-i", "0.02", ADDRESSES[1]).splitlines()[-1]
            print(f"\nAsked for {delay:g} ms; ping gives {times}", flush=True)
            jobs = []
            for k, name in enumerate(names):
                command = [
                    "ip",
                    "netns",
                    "exec",
                    name,
                    sys.executable,
                    "-m",
                    "torch.distributed.run",
                    "--nnodes=2",
                    f"--node-rank={k}",
                ]
                command += [
                    f"--master-addr={ADDRESSES[0]}",
                    str(Path(__file__).with_name("slow_network_job.py")),
                    str(flags.data),
                    *rest,
                ]
                jobs.append(
                    subprocess.Popen(
                        command, env=os.environ | {"GLOO_SOCKET_IFNAME": f"link{k}", "OMP_NUM_THREADS": "1"}
                    )
                )
            if any(job.wait(3600) for job in jobs):
                sys.exit(1)


if __name__ == "__main__":
    main()
