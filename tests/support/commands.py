"""The command line: in this process, or launched on ranks of its own."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from parareg.cli.main import main


class Ended(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def errors(self):
        return [line for line in self.err.splitlines() if line.startswith("parareg: error:")]

    @property
    def warnings(self):
        """All but the one that more ranks than cores draw."""
        return [line for line in self.err.splitlines() if "oversubscribe" not in line]


def command(*words, expect=0):
    """Run on the tests' own ranks. The text is all ranks' together."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = main(list(map(str, words)))
    ended = Ended(code, *("".join(MPI.COMM_WORLD.allgather(s.getvalue())) for s in (out, err)))
    assert code == expect, ended.err
    return ended


def launch(ranks, *words, fault="", expect=0, program=None):
    """Run under mpirun, with one of support/faults.py. Only for tests on one rank."""
    program = program or [sys.executable, Path(__file__).with_name("faults.py"), fault]
    done = subprocess.run(
        ["mpirun", "-n", str(ranks), *program, *map(str, words)],
        capture_output=True,
        text=True,
        # Without what MPI_Init has added, which would stop mpirun. Either MPI takes this limit.
        env=os.environ | {"MPIEXEC_TIMEOUT": "120"},
    )
    # For a rank that a signal ended, MPICH gives that signal's number, without adding 128.
    assert done.returncode in {expect, expect % 128}, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return Ended(done.returncode, done.stdout, done.stderr)
