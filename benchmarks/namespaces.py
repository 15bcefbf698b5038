"""Hosts on one machine, as network namespaces. It needs root and iproute2, and for a delay vde-switch and wirefilter.

The namespaces are joined by a bridge in one more, so the machine's own network is not touched.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

SWITCH = f"distlp-{os.getpid()}"
SETTINGS = {
    "DASK_DISTLP__SHARED_MEMORY": "False",  # the namespaces share /dev/shm, as real hosts would not
    "DASK_LOGGING__DISTRIBUTED": "critical",
}
PACKAGES = {"ip": "iproute2", "vde_switch": "vde-switch", "wirefilter": "vde-wirefilter"}
HERE = Path(__file__).parents[1]


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


def address(host: int) -> str:
    return f"192.0.2.{host + 1}"


SCHEDULER = f"tcp://{address(0)}:8786"


@contextmanager
def _started(namespace: str, *words: object, **options) -> Iterator[subprocess.Popen]:
    command = ["ip", "netns", "exec", namespace, *map(str, words)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def network(hosts: int, delay_ms: int = 0) -> Iterator[None]:
    """A packet from one host to another takes `delay_ms`."""
    for program, package in PACKAGES.items():
        if (delay_ms or program == "ip") and not shutil.which(program):
            sys.exit(f"{program} is not installed; Debian has it in the package {package}")
    with ExitStack() as stack:
        for name in (SWITCH, *(f"{SWITCH}-{host}" for host in range(hosts))):
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
        ip(f"-n {SWITCH} link add name hub up type bridge")
        for host in range(hosts):
            ip(f"-n {SWITCH} link add name port{host} up master hub type veth peer name eth0 netns {SWITCH}-{host}")
            for words in (f"address add {address(host)}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(f"-n {SWITCH}-{host} {words}")
            if delay_ms:
                _delay(stack, host, delay_ms)
        yield


def _delay(stack: ExitStack, host: int, milliseconds: int) -> None:
    """Packets pass through wirefilter, which needs nothing of the kernel but taps. It holds up those that leave."""
    socket = Path(stack.enter_context(tempfile.TemporaryDirectory()), "switch")
    ip(f"-n {SWITCH} link add name near{host} up type bridge")
    ip(f"-n {SWITCH} link set port{host} master near{host}")
    for tap, bridge in (f"in{host}", f"near{host}"), (f"out{host}", "hub"):
        ip(f"-n {SWITCH} tuntap add dev {tap} mode tap")
        ip(f"-n {SWITCH} link set {tap} master {bridge} up")
    quiet = {"stdout": subprocess.DEVNULL}
    switch = stack.enter_context(
        _started(SWITCH, "vde_switch", "--hub", "--tap", f"in{host}", "--sock", socket, **quiet)
    )
    while not (socket / "ctl").exists() and switch.poll() is None:
        time.sleep(0.05)
    stack.enter_context(
        _started(SWITCH, "wirefilter", "-v", f"{socket}:tap://out{host}", "-d", f"LR{milliseconds}", **quiet)
    )


def running(host: int, *words: object, checkout: Path = HERE, stdout: int = subprocess.DEVNULL):
    """Python with these arguments, on a host."""
    environment = {**os.environ, **SETTINGS, "PYTHONPATH": str(checkout.resolve())}
    return _started(f"{SWITCH}-{host}", sys.executable, "-P", *words, env=environment, stdout=stdout)


@contextmanager
def cluster(workers: int, checkout: Path = HERE) -> Iterator[None]:
    """The scheduler is on host 0, and a worker on each further one."""
    with ExitStack() as stack:
        stack.enter_context(running(0, "-m", "dask", "scheduler", "--host", address(0), "--no-dashboard"))
        for host in range(1, workers + 1):
            flags = "--host", address(host), "--no-nanny", "--no-dashboard", "--nthreads", 1, "--memory-limit", 0
            stack.enter_context(running(host, "-m", "dask", "worker", SCHEDULER, *flags, checkout=checkout))
        yield
