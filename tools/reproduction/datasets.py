"""Turn checkouts of the public repositories into the folders of image pairs that the tools read."""

import argparse
import re
import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import map_coordinates

BRAINS, FULL_BRAINS = ("na01", "na02", "na03", "na04", "na06", "na07"), ("na01", "na02")
PICTURES = {"hands": "hands", "histology": "HNSP", "multimodal": "MRIhead"}
SIDES = {"fixed": "R", "moving": "T"}  # FAIR's reference and template
HANDS_EXTENT = np.array([20.0, 25.0])  # of FAIR's domain, in which it gives the landmarks
# From a row and column of the aligned hands at twice the size, to those of the raw ones.
HANDS_ALIGNMENT = {
    "fixed": [[0.5, 0, -0.25], [0, 0.5, -0.25]],
    "moving": [[0.4742244, 0.17844898, -23.43720383], [-0.27151259, 0.36012744, 51.42253797]],
}


def from_fair(checkout: Path, output: Path) -> None:
    """hands, histology and multimodal."""
    for name, stem in PICTURES.items():
        (output / name).mkdir(parents=True, exist_ok=True)
        for side, letter in SIDES.items():
            copy = output / name / f"{side}{'_raw' * (name == 'hands')}.jpg"
            shutil.copyfile(_find(checkout, f"{stem}-{letter}.jpg", "kernel/data"), copy)
    script = _find(checkout, "setup2DhandData.m", "kernel/data")
    if not (listed := re.search(r"^LM\s*=\s*\[(.*?)\]", script.read_text("latin-1"), re.M | re.S)):
        sys.exit(f"{script} lists no landmarks under LM")
    moving, fixed = np.array(listed[1].split(), float).reshape(-1, 2, 2).swapaxes(0, 1)
    for side, places in {"fixed": fixed, "moving": moving}.items():
        with Image.open(output / f"hands/{side}_raw.jpg") as picture:
            raw, size = np.asarray(picture.convert("L"), float), picture.size
        shares = places / HANDS_EXTENT * (1, -1) + (0, 1)  # FAIR's y points up
        table = output / f"hands/{side}_raw_landmarks.csv"
        np.savetxt(table, shares * size - 0.5, "%.2f", ",", header="x,y", comments="")
        cells = np.indices(2 * np.array(raw.shape))
        at = np.tensordot(HANDS_ALIGNMENT[side], [*cells, np.ones_like(cells[0])], 1)
        aligned = np.rint(map_coordinates(raw, at, mode="nearest").clip(0, 255))
        Image.fromarray(aligned.astype("u1")).save(output / f"hands/{side}.png")


def from_nirep(checkout: Path, output: Path, brains: tuple[str, ...] = BRAINS) -> None:
    """nirep-full, nirep3d and nirep2d."""
    for name in brains:
        image, labels = (
            nibabel.load(_find(checkout, f"{name}{end}.nii.gz", "nifti", "."))
            for end in ("", "_seg")
        )
        values, regions = (np.asanyarray(each.dataobj).astype("u1") for each in (image, labels))
        middle = values.shape[2] // 2 - 1  # slice 128, counted from 1
        centres = 2 * np.indices(np.array(values.shape[:2]) // 2) + 0.5
        flat = map_coordinates(values[..., middle].astype(float), centres)
        halved = image.affine @ [[2, 0, 0, 0.5], [0, 2, 0, 0.5], [0, 0, 2, 0.5], [0, 0, 0, 1]]
        in_plane = np.eye(4)
        in_plane[:2] = halved[:2] * (1, 1, 0, 1)
        sets = {
            "nirep3d": (np.rint(_blocks(values).mean(-1)).astype("u1"), _majority(regions), halved),
            "nirep2d": (np.float32(flat * (flat >= 0.5)), regions[::2, ::2, middle], in_plane),
        }
        if name in FULL_BRAINS:
            sets["nirep-full"] = values, regions, image.affine
        for folder, (grey, labelled, matrix) in sets.items():
            _save(output / folder / f"{name}.nii.gz", grey, matrix)
            _save(output / folder / f"{name}_labels.nii.gz", labelled, matrix)


def _find(checkout: Path, name: str, *folders: str) -> Path:
    for folder in folders:
        if (path := checkout / folder / name).is_file():
            return path
    sys.exit(f"{checkout} has no {folders[0]}/{name}; docs/reproduction.md names the repository")


def _blocks(values: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The eight values of each 2x2x2 block, on a last axis."""
    x, y, z = (size // 2 for size in values.shape)
    return values.reshape(x, 2, y, 2, z, 2).transpose(0, 2, 4, 1, 3, 5).reshape(x, y, z, 8)


def _majority(labels: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Each block's commonest label; in a tie, the one that comes first in it."""
    blocks = _blocks(labels)
    votes = sum((blocks == blocks[..., k, None]).view("u1") for k in range(8))
    return np.take_along_axis(blocks, np.argmax(votes, axis=-1)[..., None], -1)[..., 0]


def _save(path: Path, values: NDArray[np.generic], matrix: NDArray[np.float64]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nibabel.Nifti1Image(values, matrix)
    image.set_qform(matrix, 1)
    image.set_sform(matrix, 1)
    image.header.set_xyzt_units("mm")
    image.to_filename(path)


def main(words: list[str] | None = None) -> None:
    """Build the folders of each repository that is named."""
    parser = argparse.ArgumentParser("tools/prepare-data", description=__doc__)
    parser.add_argument("--fair", type=Path, metavar="DIR", help="a checkout of C4IR/FAIR.m")
    parser.add_argument("--nirep", type=Path, metavar="DIR", help="one of andreasmang/nirep")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    args = parser.parse_args(words)
    if not (args.fair or args.nirep):
        parser.error("give --fair, --nirep or both")
    if args.fair:
        from_fair(args.fair, args.output)
    if args.nirep:
        from_nirep(args.nirep, args.output)
    print(f"Set PARAREG_DATA to {args.output.absolute()}")


if __name__ == "__main__":
    main()
