"""Counted traffic beside its model, then that model's prediction for a large cluster."""

import argparse
from collections.abc import Iterator
from itertools import product
from math import ceil, log2, prod

from benchmarks.harness import ask_worker, print_table
from benchmarks.traffic import Traffic, modelled
from parareg.settings.options import choose
from parareg.settings.request import Request
from parareg.settings.tuning.blocks import SIDES
from parareg.solve.blocks.block import cores_of
from parareg.solve.memory import (
    GB,
    START_UP_BYTES,
    Budget,
    beside_bytes,
    image_bytes,
    working_blocks,
)
from parareg.spectral.decomposition import largest_process_grid

PROCESS_GRIDS = {2: [(2,)], 4: [(4,), (2, 2)], 8: [(8,), (4, 2)]}
_SIDE, _STEPS = 64, 8
_STAGE_STEPS = 6  # on any grid, as on the brains
# A whole solve, in gradients on its finest level: the coarser levels and the preconditioner too.
_GRADIENTS = 24


def comparisons(ranks: int) -> Iterator[tuple[str, Traffic, Traffic]]:
    """Each process grid of so many ranks, with its counted and its modelled traffic."""
    names = ["x".join(map(str, parts)) for parts in PROCESS_GRIDS[ranks]]
    counts = ask_worker(ranks, "benchmarks.traffic", _SIDE, _STEPS, *names)
    for name, parts, count in zip(names, PROCESS_GRIDS[ranks], counts, strict=True):
        yield name, Traffic(*count), modelled(_SIDE, parts, _STEPS)


def prediction(side: int, ranks: int, machine: argparse.Namespace) -> tuple[object, ...]:
    """The staged solve of a cube at full resolution, and the memory of the whole run."""
    shape, options = (side,) * 3, choose(Request.of({}), 3)
    parts, steps = largest_process_grid(shape, ranks)[:2], _STAGE_STEPS
    points, sent = side**3 / ranks, modelled(side, parts, steps)
    computing = points * log2(side**3) * machine.rate * 1e-9
    sending = sent.messages * machine.latency * 1e-6 + sent.bytes / (machine.bandwidth * GB)
    sending *= _GRADIENTS
    beside = beside_bytes(side**3, 2 * side**3, 3, 4)
    least = max(Budget(0, options).solve_bytes(shape) + beside, image_bytes(shape, shape, shape, 4))
    most = 4 * side**3 * (working_blocks(3, options) + 6 * steps) + beside
    memory = ((START_UP_BYTES + summed / ranks) / GB for summed in (least, most))
    return (
        f"{side}³",
        ranks,
        "x".join(map(str, parts)),
        round(computing, 1),
        round(sending, 1),
        *memory,
    )


def in_blocks(side: int, ranks: int, machine: argparse.Namespace) -> tuple[object, ...]:
    """The run of a cube in blocks. Its ranks share only the file system, and do not overlap it."""
    cores, shape = cores_of((side,) * 3, SIDES[3][0])
    blocks = ceil(side / cores[0]) ** 3
    # The run lasts as long as the rank with the most blocks, and a block's margins cost too.
    computing = ceil(blocks / ranks) * prod(shape) * machine.block_rate * 1e-6
    moved = side**3 * machine.file_bytes
    files = moved / (min(ranks * machine.bandwidth, machine.file_system) * GB)
    return f"{side}³", ranks, blocks, round(computing), moved / GB / 1e3, round(files)


def main() -> None:
    """Print the three tables."""
    parser = argparse.ArgumentParser("tools/benchmark forecast", description=__doc__)
    parser.add_argument(
        "--rate", type=float, default=320, help="ns per N log₂ N of a solve, on one core"
    )
    parser.add_argument("--latency", type=float, default=2.0, help="microseconds per message")
    parser.add_argument("--bandwidth", type=float, default=0.4, help="GB/s per rank")
    blocks = parser.add_argument_group("blocks", "the first two come from tools/benchmark blocks")
    blocks.add_argument("--block-rate", type=float, default=3.9, help="µs a cell of a block")
    blocks.add_argument("--file-bytes", type=float, default=450, help="read and written, a voxel")
    blocks.add_argument("--file-system", type=float, default=50, help="GB/s for all ranks")
    machine = parser.parse_args()
    print_table(
        ["Process grid", "Messages", "Model", "Bytes", "Model"],
        (
            (name, *(round(each[i]) for i in range(2) for each in both))
            for ranks in PROCESS_GRIDS
            for name, *both in comparisons(ranks)
        ),
    )
    header = ["Grid", "Ranks", "Process grid", "Computing, s", "Sending, s"]
    print_table(
        [*header, "Least GB per rank", "GB to recompute nothing"],
        (prediction(*case, machine) for case in product((512, 1024, 2048), (64, 512, 4096))),
    )
    print_table(
        ["Grid", "Ranks", "Blocks", "Computing, s", "Files, TB", "Files, s"],
        (in_blocks(*case, machine) for case in product((1024, 2048, 4096), (64, 512, 4096))),
    )


if __name__ == "__main__":
    main()
