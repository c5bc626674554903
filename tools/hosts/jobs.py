"""Jobs on the test hosts. The current folder is the one that `start_hosts` was given."""

import os
import shlex
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

Layout = dict[str, int]  # the ranks on each host; the launcher runs on the first

# Each host would bind its first rank to the one machine's first core, and spin there.
_OPEN_MPI = "--bind-to none --mca mpi_yield_when_idle 1 --mca pml ob1 --mca btl self,vader,tcp"
# UCX would see through the namespaces, and take the way around the bridge.
_MPICH = "-genv UCX_TLS tcp,self -launcher rsh"


def require(condition: object, complaint: str) -> None:
    """End the checks unless a condition holds."""
    if not condition:
        sys.exit(f"tools/hosts-check: {complaint}")


def on(host: str, *words: object) -> list[str]:
    """The command that runs a program on a host."""
    return [str(Path("agent").absolute()), host, shlex.join(map(str, words))]


def start(layout: Layout, *words: object) -> subprocess.Popen[str]:
    """Launch a program on some hosts' ranks."""
    agent, hosts = Path("agent").absolute(), ",".join(f"{h}:{n}" for h, n in layout.items())
    if _is_open_mpi():
        flags = [*_OPEN_MPI.split(), "--mca", "plm_rsh_agent", agent, "--host", hosts]
    else:
        flags = [*_MPICH.split(), "-launcher-exec", agent, "-hosts", hosts]
    return subprocess.Popen(
        on(next(iter(layout)), "mpirun", *flags, "-n", sum(layout.values()), *words),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"MPIEXEC_TIMEOUT": "300"},
    )


def run(layout: Layout, *words: object, expect: int = 0) -> str:
    """What a program prints on some hosts' ranks."""
    job = start(layout, *words)
    printed = job.communicate()[0]
    require(job.returncode == expect, f"{words} ended with {job.returncode}:\n{printed}")
    return printed


def ranks_on(host: str) -> list[int]:
    """The ids of parareg's processes on a host. Only the checks' own processes can be seen."""
    home = os.readlink(f"/proc/{Path('pids', host).read_text().strip()}/ns/uts")
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            there = os.readlink(process / "ns/uts") == home
            if there and (process / "comm").read_text() == "parareg\n":
                found.append(int(process.name))
    return found


def bytes_on_the_bridge() -> int:
    """All that the hosts have sent so far."""
    lines = [line.split() for line in Path("/proc/net/dev").read_text().splitlines()]
    return sum(int(words[1]) for words in lines if words[0].startswith("to-"))


@cache
def _is_open_mpi() -> bool:
    asked = subprocess.run(["mpirun", "--version"], capture_output=True, text=True, check=True)
    return "open-mpi" in asked.stdout
