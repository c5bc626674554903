"""Reductions, and errors that all ranks agree on. Every call here is collective."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import sleep
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.run import set_abort_status
from mpi4py.util import pkl5
from numpy.typing import ArrayLike, NDArray

from parareg.errors import InputError, PararegError, RunError
from parareg.spectral import meter

Array: TypeAlias = NDArray[Any]
Comm: TypeAlias = MPI.Intracomm
T = TypeVar("T")

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
MAX, MIN = MPI.MAX, MPI.MIN

_SHORTEST_NAP, _LONGEST_NAP = 1e-4, 5e-3  # seconds


class Deputy(MPI.Intracomm):
    """One rank that works alone for all the `ranks` of a run."""

    ranks: int


def checked_comm(comm: Any, default: Comm = WORLD) -> Comm:
    """The communicator that a caller gave, or `default` for None. Not collective."""
    if comm is None:
        return default
    if isinstance(comm, MPI.Comm) and comm == MPI.COMM_NULL:
        raise InputError("comm is the null communicator; call parareg only on the ranks of a group")
    if not isinstance(comm, MPI.Comm) or comm.Is_inter():
        raise InputError(f"comm must be an intracommunicator of mpi4py, not {type(comm).__name__}")
    return comm if isinstance(comm, MPI.Intracomm) else MPI.Intracomm(comm)


def reduce(comm: Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> Array:
    """Combine `values` entry by entry over the ranks, in float64."""
    combined = np.array(values, dtype=np.float64, order="C")
    if comm.size > 1:
        with meter.reductions:
            comm.Allreduce(MPI.IN_PLACE, combined, operation)
    return combined


def total(comm: Comm, value: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    return float(reduce(comm, np.sum(value, dtype=np.float64)))


def extent(comm: Comm, values: Array) -> tuple[float, float]:
    """The least and greatest entry on any rank; infinite both ways if there is a NaN."""
    bounds = np.array([-float(values.min()), values.max()] if values.size else [-np.inf] * 2)
    low, high = reduce(comm, np.where(np.isnan(bounds), np.inf, bounds), MPI.MAX)
    return -float(low), float(high)


def anywhere(comm: Comm, condition: object) -> bool:
    """Whether `condition` holds on some rank."""
    return total(comm, bool(condition)) > 0


def unbounded(comm: Comm) -> Comm:
    """The same ranks, for pickled messages that may pass MPI's limit of 2 GiB. Not collective."""
    return pkl5.Intracomm(comm)


@contextmanager
def agreed(comm: Comm, *, name_host: bool = True) -> Iterator[None]:
    """Raise on every rank if the block fails on any. The block itself must not communicate.

    parareg's own errors keep their type. Any other becomes a `RunError` that names the rank.
    An error that only some of several hosts meet names them.
    """
    cause: Exception | None = None
    failure: PararegError | None = None
    try:
        yield
    except PararegError as error:
        failure = error
    except Exception as error:
        cause, failure = error, RunError(describe(error, comm))
    if anywhere(comm, failure):
        unseen = isinstance(cause or (failure and failure.__cause__), FileNotFoundError)
        met = comm.allgather((failure, host_name(), unseen))
        first, _, unseen = next(each for each in met if each[0] is not None)
        hosts = sorted({host for failed, host, _ in met if failed is not None})
        if name_host and len(hosts) < len({host for _, host, _ in met}):
            remedy = "; every host must see the same files" * unseen
            first = type(first)(f"{first} (on {some_hosts(hosts)}{remedy})")
        raise first from (cause or failure)


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 alone, and give every rank its result or its error."""
    result = None
    with agreed(comm, name_host=False):
        if comm.rank == 0:
            result = task()
    shared: T = unbounded(comm).bcast(result)
    return shared


def sleep_until_all_arrive(comm: Comm, meanwhile: Callable[[], object] = lambda: None) -> None:
    """A barrier at which a rank leaves its core free. MPI's own would spin."""
    arrived, nap = comm.Ibarrier(), _SHORTEST_NAP
    while not arrived.Test():
        meanwhile()
        sleep(nap)
        nap = min(2 * nap, _LONGEST_NAP)


def host_name() -> str:
    """The name of this rank's host. Not collective."""
    return MPI.Get_processor_name()


def some_hosts(names: Sequence[str]) -> str:
    """Hosts, as a message names them. Not collective."""
    rest = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return f"host{'s' * (len(names) > 1)} {', '.join(names[:3])}{rest}"


@contextmanager
def ending_all_ranks(comm: Comm) -> Iterator[None]:
    """After an error that the others may not share, make this process's exit end them too."""
    try:
        yield
    except PararegError:
        raise
    except BaseException as error:
        if comm.size > 1:
            set_abort_status(error)
        raise


@contextmanager
def on_this_node(comm: Comm) -> Iterator[Comm]:
    """The ranks that share this one's memory."""
    node = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))
    try:
        yield node
    finally:
        node.Free()


@contextmanager
def in_groups(comm: Comm, groups: int) -> Iterator[tuple[Comm, int, list[int]]]:
    """Cut the ranks into groups, node by node: this rank's, its number, and each one's first rank.

    Rank 0 is the first of the first group.
    """
    with on_this_node(comm) as node:
        nodes = comm.allgather(node.bcast(comm.rank))
    members = np.array_split(np.argsort(nodes, kind="stable"), groups)
    number = next(number for number, ranks in enumerate(members) if comm.rank in ranks)
    group = MPI.Intracomm(comm.Split(number, members[number].tolist().index(comm.rank)))
    yield group, number, [int(ranks[0]) for ranks in members]
    group.Free()  # not after an error, which the other ranks may not share


def mpi_library() -> str:
    """The name and version of the MPI in use. Not collective."""
    first = MPI.Get_library_version().replace("\n", ",").split(",")[0]
    return " ".join(first.replace("Version:", "").strip("\0 ").split())


def describe(error: BaseException, comm: Comm) -> str:
    """One line on an unexpected error, with the rank that met it."""
    kind = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
    where = f"rank {comm.rank}: " if comm.size > 1 else ""
    return f"{where}{kind}: {error}".rstrip(": ")


def quantiles(comm: Comm, ordered: Array, shares: Sequence[float]) -> Array:
    """Quantiles over all ranks, of which each gives its own finite values in ascending order.

    They are values of the data, found by bisection on the bits, so outliers cost no accuracy.
    """
    wanted = np.floor(np.asarray(shares) * (total(comm, len(ordered)) - 1)) + 1
    integers = np.dtype(f"i{ordered.itemsize}")

    def from_rank_order(keys: Array) -> Array:
        return np.asarray(np.sign(keys) * np.abs(keys).view(ordered.dtype), ordered.dtype)

    high = np.full(len(wanted), np.finfo(ordered.dtype).max).view(integers)
    low = -high
    while (low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = reduce(comm, np.searchsorted(ordered, from_rank_order(middle), "right")) >= wanted
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return from_rank_order(high)
