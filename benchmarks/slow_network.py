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
from subprocess import DEVNULL

from common import parser_for

ADDRESSES = ("10.77.0.1", "10.77.0.2")
JOB = Path(__file__).with_name("slow_network_job.py")


def ip(*arguments: str) -> str:
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


def remove(namespace: str) -> None:
    for pid in ip("netns", "pids", namespace).split():
        subprocess.run(["kill", "-9", pid], stderr=DEVNULL)
    ip("netns", "delete", namespace)


def inside(namespace: str, *command: str) -> list[str]:
    return ["ip", "netns", "exec", namespace, *command]


def delayed_link(stack: ExitStack, namespace: str, round_trip_ms: int) -> None:
    """Two taps, joined through wirefilter, which needs no kernel support. It counts whole milliseconds each way."""
    hub = Path(stack.enter_context(tempfile.TemporaryDirectory()), "hub")
    back = round_trip_ms // 2
    for k in range(2):
        ip("-n", namespace, "tuntap", "add", f"link{k}", "mode", "tap")
    switch = inside(namespace, "vde_switch", "--daemon", "--hub", "--tap", "link0", "--sock", str(hub))
    subprocess.run(switch, check=True, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
    wire = inside(namespace, "wirefilter", "-v", f"{hub}:tap://link1", f"-dLR{round_trip_ms - back}", f"-dRL{back}")
    process = subprocess.Popen(wire, stdin=subprocess.PIPE, stdout=DEVNULL, stderr=DEVNULL)
    stack.callback(process.wait)
    stack.callback(process.kill)
    time.sleep(0.5)


@contextmanager
def hosts(round_trip_ms: int) -> Iterator[list[str]]:
    """Each has one interface, `link0` or `link1`."""
    names = [f"torch-ca-{os.getpid()}-{part}" for part in ("0", "1", "wire")]
    with ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(remove, name)
        if round_trip_ms:
            delayed_link(stack, names[2], round_trip_ms)
        else:
            ip("-n", names[2], "link", "add", "link0", "type", "veth", "peer", "name", "link1")
        for k, address in enumerate(ADDRESSES):
            ip("-n", names[2], "link", "set", f"link{k}", "netns", names[k])
            ip("-n", names[k], "address", "add", f"{address}/24", "dev", f"link{k}")
            for interface in (f"link{k}", "lo"):
                ip("-n", names[k], "link", "set", interface, "up")
        yield names[:2]


def node(namespace: str, rank: int, title: str, *arguments: str) -> subprocess.Popen[bytes]:
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", f"--master-addr={ADDRESSES[0]}"]
    command = inside(namespace, *torchrun, f"--node-rank={rank}", str(JOB), *arguments)
    settings = {"GLOO_SOCKET_IFNAME": f"link{rank}", "OMP_NUM_THREADS": "1", "LINK_TITLE": title}
    return subprocess.Popen(command, env=os.environ | settings)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--delays", type=int, nargs="+", default=[1, 10], help="round trips, in ms")
    flags, rest = parser.parse_known_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    for delay in flags.delays:
        with hosts(delay) as names:
            times = ip("netns", "exec", names[0], "ping", "-q", "-c", "30", "-i", "0.02", ADDRESSES[1]).splitlines()[-1]
            title = f"a round trip of {float(times.split('/')[4]):.1f} ms, by ping"
            jobs = [
                node(name, rank, title, str(flags.data), "--out", str(flags.out), *rest)
                for rank, name in enumerate(names)
            ]
            if any(job.wait(3600) for job in jobs):
                sys.exit(1)


if __name__ == "__main__":
    main()
