"""Check the installation, and give the remedy for each problem. Run it under your launcher too."""

import argparse
import platform
from collections.abc import Iterator
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Literal, NamedTuple

from parareg.errors import InputError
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
        own = [*_launch(comm), _transforms(), _hdf5()]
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
    from parareg.cli.launcher import check_launcher, thread_warning
    from parareg.spectral.ranks import mpi_library

    yield Finding("ok", "MPI", f"{mpi_library()}, through mpi4py {version('mpi4py')}")
    hosts = len(set(comm.allgather(platform.node())))
    ranks = f"{comm.size} on {hosts} host{'s' * (hosts > 1)}"
    try:
        check_launcher(comm)
    except InputError as error:
        yield Finding("problem", "ranks", ranks, str(error))
    else:
        crowded = thread_warning(comm)
        yield Finding("note" if crowded else "ok", "ranks", ranks, crowded or "")


def _transforms() -> Finding:
    remedy = f"install FFTW (Debian: libfftw3-dev) or set FFTW_DIR, then: {_REBUILD} mpi4py-fft"
    if (finding := _package("mpi4py-fft", "mpi4py_fft", remedy)).remedy:
        return finding
    if not {"F", "D"} <= import_module("mpi4py_fft.fftw").fftlib.keys():
        return Finding("problem", "mpi4py-fft", "built without single or double precision", remedy)
    try:
        import_module("parareg.spectral.grid")
    except ImportError as error:
        return Finding(
            "problem", "kernels", str(error), "install parareg with pip, which compiles them"
        )
    return finding


def _hdf5() -> Finding:
    if (finding := _package("h5py", "h5py", _PARALLEL_H5PY)).remedy:
        return finding
    import h5py

    found = f"{finding.found} on HDF5 {h5py.version.hdf5_version}"
    if h5py.get_config().mpi:
        return Finding("ok", "h5py", f"{found}, parallel")
    return Finding("note", "h5py", f"{found}, serial: ranks write in turn", _PARALLEL_H5PY)
