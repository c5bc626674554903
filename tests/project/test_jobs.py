"""The scripts of jobs/ and the set-up, against stand-ins. tools/slurm-check has a real SLURM."""

import os
import signal
import subprocess
import time
import tomllib
from pathlib import Path

import pytest

from support.data import ROOT

SITE = """\
. "$PARAREG_JOBS/site.sh"
launcher=({})
load_environment() {{ PATH={}:$PATH; }}
"""


@pytest.fixture
def program(folder):
    def write(name, script):
        path = folder / "bin" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/usr/bin/env bash\n{script}\n")
        path.chmod(0o755)

    write("sbatch", 'printf "%s\\n" "$@" >"call$(ls | grep -c call)"; echo 7')
    write("scontrol", '[ "$1" = show ] && echo "MaxArraySize = 1001" || echo "$@" >requeued')
    write("squeue", "echo 7 RUNNING")
    write("srun", 'echo "$SLURM_EXPORT_ENV" >exported; exec "$@"')
    write("mpirun", 'exec "$@"')
    write("parareg", '[[ $* == *--count ]] && echo 2500 || echo "$@" >ran')
    return write


def submitted(launcher, *words):
    """The flags of the first job, and the command that runs it with no environment."""
    Path("my site.sh").write_text(SITE.format(launcher, Path("bin").absolute()))
    own = {"PATH": f"bin:{os.defpath}", "PARAREG_SITE": str(Path("my site.sh").absolute())}
    subprocess.run([ROOT / "jobs/submit", *words], env=own, check=True, capture_output=True)
    call = Path("call0").read_text().splitlines()
    script = next(i for i, word in enumerate(call) if word.endswith(".sbatch"))
    return call[:script], [
        "env",
        "-i",
        f"PATH={os.defpath}",
        "SLURM_JOB_ID=7",
        "bash",
        *call[script:],
    ]


def test_a_job_needs_nothing_from_the_environment(program):
    flags, job = submitted("srun", "register", "--", "a b.nii", "m.nii", "-o", "out")
    assert "--signal=USR1@300" in flags
    subprocess.run(job, check=True)
    assert Path("ran").read_text() == "register a b.nii m.nii -o out --resume\n"
    assert Path("exported").read_text() == "ALL\n"


def test_under_mpirun_the_shell_is_warned_passes_it_on_and_requeues(program):
    program(
        "parareg",
        "trap 'sleep 0.1; exit 75' USR1; touch ran; for _ in {1..900}; do sleep 0.02; done",
    )
    flags, job = submitted("mpirun", "register", "--", "f.nii", "m.nii", "-o", "out")
    assert "--signal=B:USR1@300" in flags
    with subprocess.Popen(job) as shell:
        while not Path("ran").exists() and shell.poll() is None:
            time.sleep(0.01)
        shell.send_signal(signal.SIGUSR1)
    assert shell.returncode == 75
    assert Path("requeued").read_text() == "requeue 7\n"


@pytest.mark.parametrize(("packing", "tasks"), [([], 1001), (["--runs-per-task", "400"], 7)])
def test_a_sweep_is_packed_into_an_array_that_the_site_allows(program, packing, tasks):
    flags, job = submitted("srun", "sweep", *packing, "--", "s.toml", "--ranks-per-pair=2")
    assert f"--array=0-{tasks - 1}" in flags
    subprocess.run([*job[:2], "SLURM_ARRAY_TASK_ID=5", *job[2:]], check=True)
    assert Path("ran").read_text() == f"sweep s.toml --ranks-per-pair=2 --part 5/{tasks}\n"


def shell(script, **variables):
    sources = "".join(f". '{ROOT}/tools/setup/{name}.sh'; " for name in ("libraries", "stamp"))
    own = {"PATH": os.environ["PATH"]} | {name: str(value) for name, value in variables.items()}
    return subprocess.run(["bash", "-c", sources + script], env=own, capture_output=True, text=True)


def test_the_set_up_passes_over_an_fftw_without_threads(folder):
    def chosen():
        return shell('find_fftw; echo "$FFTW_LIBRARY_DIR"', FFTW_DIR=folder)

    Path("include").mkdir(), Path("lib").mkdir()
    for name in (
        "include/fftw3.h",
        "lib/libfftw3.so",
        "lib/libfftw3f.so",
        "lib/libfftw3_threads.so",
    ):
        Path(name).touch()
    assert str(folder) not in chosen().stdout
    assert "or threads" in chosen().stderr
    Path("lib/libfftw3f_threads.so").touch()
    assert chosen().stdout == f"{folder}/lib\n"


def test_the_fingerprint_follows_the_mpi_and_each_source_of_a_kernel(folder, program):
    def lines(**variables):
        return shell("fingerprint", root=folder, **variables).stdout.splitlines()

    Path("parareg/a").mkdir(parents=True)
    for name in ("setup.py", "pyproject.toml", "constraints.txt", "parareg/a/k.pyx"):
        Path(name).touch()
    assert lines(MPICC="bin/srun")[:3] != lines(MPICC="bin/mpirun")[:3]
    for name in ("k.pxd", "k.pxi", "k.h", "own.c", "k.c"):
        before = lines()
        Path("parareg/a", name).write_text("changed")
        assert lines()[:3] == before[:3]
        assert (lines() == before) == (name == "k.c")  # Cython makes that one


def test_the_container_gets_all_that_the_build_reads(folder):
    definition = (ROOT / "tools/setup/parareg.def").read_text()
    for line in definition.split("%files")[1].split("%")[0].strip().splitlines():
        source, target = line.split()
        Path(target).relative_to("/opt/parareg").symlink_to(ROOT / source)
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    for name in (project["readme"], *project["license-files"], "tools/run", "parareg/version.py"):
        assert Path(name).exists()
    copied, own = (shell("fingerprint", root=root) for root in (folder, ROOT))
    assert not copied.stderr
    assert copied.stdout.splitlines()[1:3] == own.stdout.splitlines()[1:3]
