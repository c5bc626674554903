"""Ranks that parareg starts on this machine itself. Importing this does not start MPI.

The starting process and its ranks share a small folder, the mailbox. Requests to stop and exit
codes pass through it, since each launcher treats signals and failing ranks in its own way.
"""

import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import ceil
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from parareg.errors import InputError, RunError

_MAILBOX, _STOP = "PARAREG_MAILBOX", "stop"
# SLURM_NTASKS would not do: a batch script has it too, though it runs only once.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# A launcher that sees these spreads its ranks over the job's nodes.
_OF_AN_ALLOCATION = ("SLURM_JOBID", "SLURM_JOB_ID", "SLURM_NODELIST", "SLURM_JOB_NODELIST")
_LAUNCHERS = ("mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.mpich", "mpiexec.hydra")
# Unbound ranks let two jobs share a machine without both taking its first cores.
_OPEN_MPI_FLAGS = ("--allow-run-as-root", "--oversubscribe", "--bind-to", "none")
_MOST_RANKS = 1024
_POLL_SECONDS, _GRACE_SECONDS = 0.05, 10.0
_PR_SET_PDEATHSIG = 1


def launched_tasks(environment: Mapping[str, str] = os.environ) -> int | None:
    """How many processes the innermost launcher says that it started, if there is a launcher."""
    counts = (environment.get(name, "") for name in _TASK_COUNTS)
    return next((int(count) for count in counts if count.isdigit()), None)


def check_launcher(size: int, library: str) -> None:
    """Refuse to be one of N separate one-rank jobs, which would all write the same files."""
    if size == 1 and (tasks := launched_tasks() or 1) > 1:
        plugin = "pmix" if library.startswith("Open MPI") else "pmi2"
        raise InputError(
            f"the launcher started {tasks} processes, but MPI sees 1 rank in each: it belongs to "
            f"another MPI than {library}. Use that library's mpirun, or srun --mpi={plugin}"
        )


def ranks_to_start(asked: Any, held: int | None) -> int:
    """The ranks to start for `--ranks`, or 1 to go on in this process.

    `held` is the number of ranks that a launcher or the caller has provided already, if any.
    """
    if asked is None:
        return 1
    is_count = isinstance(asked, str | Integral) and not isinstance(asked, bool)
    text = str(asked) if is_count else ""
    if text != "auto" and not (
        text.isdecimal() and len(text) < 9 and 1 <= int(text) <= _MOST_RANKS
    ):
        raise InputError(
            f"--ranks must be auto or a whole number from 1 to {_MOST_RANKS}, not {asked!r}"
        )
    if held is None:
        return usable_cores() if text == "auto" else int(text)
    if text != "auto" and int(text) != held:
        raise InputError(
            f"--ranks {text} would start ranks of its own, but this already runs on {held}; "
            "leave out either --ranks or the launcher"
        )
    return 1


def usable_cores() -> int:
    """The physical cores that this process may use, within any quota of its container."""
    count = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        count = len(threads := os.sched_getaffinity(0))
        with suppress(OSError):
            files = (f"/sys/devices/system/cpu/cpu{n}/topology/thread_siblings" for n in threads)
            count = len({Path(file).read_text() for file in files})
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, ceil(int(quota) / int(period)))
    return count


def family_of(launcher: str) -> str | None:
    """Whether a launcher is of "Open MPI" or of "MPICH", if it tells."""
    try:
        said = subprocess.run(
            [launcher, "--version"], capture_output=True, timeout=20, env=os.environ
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    if b"open-mpi" in said:
        return "Open MPI"
    return "MPICH" if b"HYDRA" in said or b"Intel" in said else None


def launcher_words(library: str, ranks: int) -> list[str]:
    """The command that starts ranks of an MPI library, whose version's text is given."""
    ours = "Open MPI" if library.startswith("Open MPI") else "MPICH"
    # An MPI from conda or from a wheel lies beside Python, which need not be on the PATH.
    places, unknown = (str(Path(sys.executable).parent), None), []
    for path in filter(None, (shutil.which(n, path=p) for p in places for n in _LAUNCHERS)):
        if (family := family_of(path)) == ours:
            return [path, *_OPEN_MPI_FLAGS * (ours == "Open MPI"), "-n", str(ranks)]
        unknown += [path] * (family is None)
    if unknown:
        return [unknown[0], "-n", str(ranks)]
    raise RunError(f"--ranks finds no mpiexec of {ours}; put one on the PATH, or use srun")


def own_mailbox() -> Path | None:
    """The mailbox, in a rank that parareg has started."""
    return Path(os.environ[_MAILBOX]) if _MAILBOX in os.environ else None


def starter_wants_a_stop() -> bool:
    """Whether the process that started this rank has asked for a checkpoint and a stop."""
    mailbox = own_mailbox()
    return mailbox is not None and (mailbox / _STOP).exists()


@contextmanager
def new_mailbox() -> Iterator[Path]:
    """A folder that only this user can enter."""
    with TemporaryDirectory(prefix="parareg-", ignore_cleanup_errors=True) as name:
        yield Path(name)


@dataclass(frozen=True)
class Launch:
    """One start of some ranks.

    Attributes:
        launcher: What `launcher_words` gave.
        mailbox: What `new_mailbox` gave.
        poll: Called often while the ranks run. True asks them to stop.
        relay: Takes each line of their standard output. Without it, they write to ours.
        errors: A file for their standard error. Without it, they write to ours.
    """

    launcher: Sequence[str]
    mailbox: Path
    poll: Callable[[], bool]
    relay: Callable[[str], object] | None = None
    errors: IO[bytes] | None = None

    def run(self, module: str, *arguments: str) -> int:
        """Run a module on the ranks, and return the launcher's exit code, as a shell gives it."""
        process = subprocess.Popen(
            [*self.launcher, sys.executable, "-P", "-m", module, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if self.relay else None,
            stderr=self.errors,
            env=self._environment(),
            # A signal to our whole group must not reach the launcher, which would kill the ranks.
            start_new_session=True,
            preexec_fn=_ending_with_us(),
        )
        with process:
            try:
                self._watch(process)
            finally:
                if process.poll() is None:
                    process.terminate()
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(_GRACE_SECONDS)
                    process.kill()
        return process.returncode if process.returncode >= 0 else 128 - process.returncode

    def _watch(self, process: "subprocess.Popen[bytes]") -> None:
        pipes, rest = [process.stdout.fileno()] if process.stdout else [], b""
        while pipes or process.poll() is None:
            if self.poll():
                (self.mailbox / _STOP).touch()
            if not pipes:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
            elif select.select(pipes, [], [], _POLL_SECONDS)[0] and self.relay:
                chunk = os.read(pipes[0], 1 << 16)
                *lines, rest = (rest + chunk).split(b"\n")
                for line in lines:
                    self.relay(os.fsdecode(line))
                pipes = pipes if chunk else []

    def _environment(self) -> dict[str, str]:
        """`os.environ` lacks what MPI's own start has added, which would confuse the launcher."""
        kept = {k: v for k, v in os.environ.items() if k not in _OF_AN_ALLOCATION}
        threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
        own = {
            _MAILBOX: str(self.mailbox),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        # With no fast network to use, looking for one adds a quarter of a second.
        return {"OMPI_MCA_pml": "ob1"} | kept | dict.fromkeys(threads, "1") | own


def _ending_with_us() -> Callable[[], object] | None:
    """Has Linux end the launcher if this process is killed, so that no rank is left running."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))
