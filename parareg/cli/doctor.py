"""Check the installation, and give the remedy for each problem. Run it under your launcher too."""

import argparse
import os
import platform
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Literal, NamedTuple

from parareg.errors import InputError, RunError
from parareg.version import __version__

if TYPE_CHECKING:
    from parareg.spectral.ranks import Comm

EXAMPLES = """\
examples:
  parareg doctor
  mpirun -n 2 parareg doctor
"""
_PACKAGES = {
    "numpy": "numpy",
    "scipy": "scipy",
    "nibabel": "nibabel",
    "pillow": "PIL",
    "tifffile": "tifffile",
    "isal": "isal",
    "matplotlib": "matplotlib",
    "rich": "rich",
}
_SEE_DOCTOR = ", or see 'parareg doctor'"
_REBUILD = "pip install --force-reinstall --no-cache-dir --no-deps"
_PARALLEL_H5PY = (
    f"install parallel HDF5, then: CC=mpicc HDF5_MPI=ON {_REBUILD} --no-binary h5py h5py"
)


class Finding(NamedTuple):
    """One line of the diagnosis. Only a `problem` keeps parareg from running."""

    state: Literal["ok", "note", "problem"]
    subject: str
    found: str
    remedy: str = ""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(args: argparse.Namespace) -> int:
    """Print the findings from rank 0. Return 1 if there is a problem."""
    findings = [Finding("ok", "parareg", f"{__version__} on Python {platform.python_version()}")]
    rank = 0
    try:
        from parareg.spectral.ranks import WORLD
    except (ImportError, RuntimeError) as error:
        remedy = "install an MPI (Debian: openmpi-bin libopenmpi-dev), or load your site's module"
        findings.append(Finding("problem", "MPI", str(error).splitlines()[0], remedy))
    else:
        comm, rank = WORLD, WORLD.rank
        own = [*_launch(comm), _transforms(), *_loops(), _hdf5()]
        findings += dict.fromkeys(each for theirs in comm.allgather(own) for each in theirs)
    findings += [
        _package(name, module, f"pip install {name}") for name, module in _PACKAGES.items()
    ]
    itk = _package("SimpleITK", "SimpleITK", "for NRRD, MetaImage and DICOM: pip install SimpleITK")
    findings.append(itk._replace(state="note") if itk.remedy else itk)
    for state, subject, found, remedy in findings if rank == 0 else []:
        print(
            f"{state:<8s}{subject:<12s}{found}" + (f"\n{'':<20s}{remedy}" if remedy else ""),
            flush=True,
        )
    return int(any(each.state == "problem" for each in findings))


def _package(name: str, module: str, remedy: str) -> Finding:
    try:
        import_module(module)
        return Finding("ok", name, version(name))
    except (ImportError, PackageNotFoundError, ValueError) as error:
        return Finding("problem", name, str(error), remedy)


def _launch(comm: "Comm") -> Iterator[Finding]:
    from parareg.cli.launcher import thread_warning
    from parareg.spectral.launching import check_launcher
    from parareg.spectral.ranks import mpi_library

    yield Finding("ok", "MPI", f"{mpi_library()}, through mpi4py {version('mpi4py')}")
    hosts = len(set(comm.allgather(platform.node())))
    ranks = f"{comm.size} on {hosts} host{'s' * (hosts > 1)}"
    try:
        check_launcher(comm.size, mpi_library())
    except InputError as error:
        yield Finding("problem", "ranks", ranks, str(error))
    else:
        crowded = thread_warning(comm)
        yield Finding("note" if crowded else "ok", "ranks", ranks, crowded or "")
    if comm.size == 1:  # or else the launcher has just proved itself
        yield from _programs(mpi_library())


def _programs(library: str) -> Iterator[Finding]:
    """Whether the launcher and the compiler on the PATH are of the loaded MPI's family."""
    ours = "Open MPI" if library.startswith("Open MPI") else "MPICH"
    compiler = os.environ.get("MPICC")
    questions = {  # a program, its arguments and input, and the words that tell its family
        "launcher": ("mpirun", ["--version"], "", "open-mpi", ("HYDRA", "Intel")),
        "compiler": (compiler or "mpicc", ["-E", "-dM", "-x", "c", "-"], "#include <mpi.h>",
                     "define OPEN_MPI ", ("define MPICH",)),
    }  # fmt: skip
    for subject, (name, arguments, text, open_mpi, mpich) in questions.items():
        if not (path := shutil.which(name)):
            continue
        answer = _answer([path, *arguments], text)
        family = "MPICH" if any(word in answer for word in mpich) else None
        if (family := "Open MPI" if open_mpi in answer else family) in (ours, None):
            yield Finding("ok", subject, f"{path}, of {family or 'an unknown MPI'}")
            continue
        yield Finding(
            "problem" if subject == "launcher" or compiler else "note",
            subject,
            f"{path} is of {family}, but mpi4py has loaded {library}",
            f"use the {subject} of {library}, or rebuild on the other: MPICC=... tools/run true",
        )


def _answer(words: list[str], text: str) -> str:
    try:
        return subprocess.run(
            words, input=text, capture_output=True, errors="replace", timeout=20, env=os.environ
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def _transforms() -> Finding:
    remedy = f"install FFTW (Debian: libfftw3-dev) or set FFTW_DIR, then: {_REBUILD} mpi4py-fft"
    if (finding := _package("mpi4py-fft", "mpi4py_fft", remedy)).remedy:
        return finding
    from parareg.spectral.machine import require_fftw

    try:
        require_fftw("f")
        require_fftw("d")
        import_module("parareg.spectral.grid")
    except RunError as error:
        return Finding("problem", "mpi4py-fft", str(error).removesuffix(_SEE_DOCTOR), remedy)
    except ImportError as error:
        return Finding(
            "problem", "kernels", str(error), "install parareg with pip, which compiles them"
        )
    return finding


def _loops() -> Iterator[Finding]:
    with suppress(ImportError):  # which `_transforms` reports
        instructions = import_module("parareg.spectral.pointwise").INSTRUCTIONS
        yield Finding("ok", "loops", f"with {instructions} instructions")


def _hdf5() -> Finding:
    if (finding := _package("h5py", "h5py", _PARALLEL_H5PY)).remedy:
        return finding
    import h5py

    from parareg.spectral.machine import loaded_mpi_libraries

    found = f"{finding.found} on HDF5 {h5py.version.hdf5_version}"
    if len(libraries := loaded_mpi_libraries()) > 1:
        mixed = f"{found}, on another MPI than mpi4py: both {' and '.join(libraries)} are loaded"
        return Finding("problem", "h5py", mixed, f"with mpi4py's MPI in place, {_PARALLEL_H5PY}")
    if h5py.get_config().mpi:
        return Finding("ok", "h5py", f"{found}, parallel")
    return Finding("note", "h5py", f"{found}, serial: ranks write in turn", _PARALLEL_H5PY)
