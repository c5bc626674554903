"""Usage: tools/with-peers peer_segment.py FOLDER METRIC THREADS IMAGE ATLAS ...

ANTsPy's registration of each atlas to the image, and its `joint_label_fusion` with the defaults.
Writes each atlas's labels on the image, the fused ones, and the seconds of those two steps.
"""

import json
import os
import sys
from pathlib import Path
from time import perf_counter

from peer_template import SETTINGS


def main(folder: str, metric: str, threads: str, image: str, *atlases: str) -> None:
    """Register, and fuse."""
    os.environ |= {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": threads, "TMPDIR": folder}
    import ants

    started, warped, carried = perf_counter(), [], []
    target = ants.iMath(ants.image_read(image), "Normalize")
    for path in atlases:
        atlas = ants.iMath(ants.image_read(path), "Normalize")
        found = ants.registration(target, atlas, "SyN", **SETTINGS[metric])
        labels = ants.image_read(path.replace(".nii", "_labels.nii"))
        warped.append(found["warpedmovout"])
        maps = found["fwdtransforms"]
        carried.append(ants.apply_transforms(target, labels, maps, "nearestNeighbor"))
    mask = ants.threshold_image(sum(carried[1:], carried[0]), 0.5, None)
    # The label 0 gets no probability, so the background could never win unless it is renumbered.
    raised = [each + 1 for each in carried]
    fused = ants.joint_label_fusion(target, mask, warped, label_list=raised)["segmentation"]
    Path(folder, "seconds.json").write_text(json.dumps(perf_counter() - started))
    ants.image_write(fused - mask, f"{folder}/labels.nii")
    for index, labels in enumerate(carried):
        ants.image_write(labels, f"{folder}/{index}.nii")


if __name__ == "__main__":
    main(*sys.argv[1:])
