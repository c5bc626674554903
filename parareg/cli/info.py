"""Show how an image will be read: its grid, voxel size, orientation, channels and values.

Of a result's folder, it sums up the run. Of a folder of several series, it lists their names.
"""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from parareg.analysis.jacobian import folds_in
from parareg.cli.output import show
from parareg.io.images.parts import described, is_averaged
from parareg.io.source import sized
from parareg.spectral.ranks import Comm
from parareg.workflows.info import info

EXAMPLES = """\
examples:
  parareg info scan.nii.gz
  parareg info disc:/7
  parareg info out --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("image", metavar="FILE|DIR", help="an image, or the folder that register wrote")
    add("--json", action="store_true", help="print for scripts")
    add("--spacing", nargs="+", type=float, metavar="MM", help="as for register")
    add("--channel-axis", type=int, metavar="N", help="as for register")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Print what was found, and return the exit code."""
    found = info(args.image, spacing=args.spacing, channel_axis=args.channel_axis, comm=comm)
    if comm.rank == 0 and args.json:
        show(json.dumps(found, indent=2))
    elif comm.rank == 0:
        rows = {"image": _image, "result": _result, "container": _container}[found["type"]](found)
        lines = [found["name"], *(f"  {title:<12} {text}" for title, text in rows)]
        for line in lines:  # a file's own words must not steer the terminal
            show("".join(each if each.isprintable() else "?" for each in line))
    return 0


def _image(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Format", found["format"]
    yield "Grid", f"{sized(found['shape'])} ({', '.join(found['axes'])})"
    source = found["voxel_size_from"]
    yield (
        "Voxel size",
        f"{_voxel(found)}, from {source}" if source else "not stated; give --spacing",
    )
    if found["orientation"]:
        yield "Orientation", found["orientation"]
    if any(origin := [row[-1] for row in found["voxel_to_world"][:-1]]):
        yield "First voxel", f"at ({', '.join(f'{x:.6g}' for x in origin)}) mm"
    if len(found["levels"]) > 1:
        yield "Levels", ", ".join(map(sized, found["levels"]))
    if found["registered_shape"] != found["shape"]:
        yield "Registered", f"at {sized(found['registered_shape'])}, unless --resolution is given"
    if found["frames"] > 1:
        apart = f", {found['frame_seconds']:g} s apart" if found["frame_seconds"] else ""
        yield "Frames", f"{found['frames']}{apart}; values are the first's"
    if names := found["channels"]:
        matched = f"their {'mean' if is_averaged(names) else 'luminance'} is matched, or --channel"
        use = "choose one with --channel" if found["needs_channel"] else matched
        yield "Channels", f"{described(names)}; {use}"
    for name, values in zip(names or [""], found["values"], strict=True):
        text = f"{name}: {values['type']}" if name else values["type"]
        if values["mean"] is not None:
            text += f" from {values['min']:g} to {values['max']:g}, mean {values['mean']:.4g}"
        unknown = values["not_finite"]
        yield "Values", text + (f"; {unknown} NaN or infinite" if unknown else "")
    yield from (("Warning", message) for message in found["warnings"])


def _result(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for side in ("fixed", "moving"):
        grid, name = found[side], found.get("inputs", {}).get(side) or "not a file"
        yield side.title(), f"{name}; {sized(grid['shape'])} voxels of {_voxel(grid)}"
    options, jacobian = found.get("options", {}), found["jacobian"]
    chosen = [f"{key} {options[key]}" for key in ("preset", "metric", "align") if key in options]
    if chosen:
        yield "Options", ", ".join(chosen)
    if steps := found.get("composed_of"):
        yield "Map", f"composed of {', '.join(each['step'] for each in steps)}"
    else:
        yield "Ending", f"{found['stop_reason']} after {found['iterations']} iterations"
    if match := found.get("match"):
        yield "Match", f"{match['before']:.3f} before, {match['after']:.3f} after"
    yield "Jacobian", f"{jacobian['min']:.3g} to {jacobian['max']:.3g}, {folds_in(jacobian)} folds"
    doubts = [*filter(None, [found.get("shortfall")]), *found.get("doubts", ())]
    yield from (("Doubt", message) for message in doubts)
    yield from (("Warning", message) for message in found.get("warnings", ()))


def _container(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Holds", f"{len(found['parts'])} images; give one of them by its name"
    yield from (("Image", f"{name}  {what}") for name, what in found["parts"].items())


def _voxel(grid: dict[str, Any]) -> str:
    return (
        f"{' x '.join(f'{side:.6g}' for side in grid['voxel_size'])} {grid['unit'] or ''}".strip()
    )
