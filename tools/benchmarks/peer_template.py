"""Usage: tools/with-peers peer_template.py FOLDER METRIC THREADS IMAGE ...

ANTsPy's `build_template`, and then each subject's registration to it, which that does not return.
Writes each subject's labels in the template's space, and the seconds of those two steps.
"""

import json
import os
import sys
from pathlib import Path
from time import perf_counter

SETTINGS = {
    "default": {},
    "cc": {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": (100, 70, 50, 20)},
}


def main(folder: str, metric: str, threads: str, *paths: str) -> None:
    """Build the template, and carry the labels."""
    os.environ |= {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": threads, "TMPDIR": folder}
    import ants

    started, settings = perf_counter(), SETTINGS[metric] | {"type_of_transform": "SyN"}
    images = [ants.iMath(ants.image_read(path), "Normalize") for path in paths]
    template = ants.build_template(image_list=images, **settings)
    maps = [ants.registration(template, each, **settings)["fwdtransforms"] for each in images]
    Path(folder, "seconds.json").write_text(json.dumps(perf_counter() - started))
    for index, (path, own) in enumerate(zip(paths, maps, strict=True)):
        labels = ants.image_read(path.replace(".nii", "_labels.nii"))
        carried = ants.apply_transforms(template, labels, own, "nearestNeighbor")
        ants.image_write(carried, f"{folder}/{index}.nii")


if __name__ == "__main__":
    main(*sys.argv[1:])
