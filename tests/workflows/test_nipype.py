"""The nipype interface inside a workflow, with nodes after it that were written for ANTs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nipype.interfaces import ants

from parareg import InputError, RunError
from parareg.nipype import Registration
from support.cohorts import correlation
from support.images import oblique, save, small_pair, voxels

pytestmark = pytest.mark.usefixtures("folder")

# A script of its own, as a user has: the MultiProc plugin forks, which a process with MPI may not.
WORKFLOW = '''
import os, sys
from nipype import Function, Node, Workflow
from parareg.nipype import Registration


def resample(image, reference, transforms, invert, output):
    """What antsApplyTransforms does with these inputs."""
    import SimpleITK as sitk

    transforms = [transforms] if isinstance(transforms, str) else transforms
    steps = [
        sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
        if path.endswith(".nii.gz") else sitk.ReadTransform(path)
        for path in transforms
    ]
    whole = sitk.CompositeTransform(3)
    for step, inverted in reversed(list(zip(steps, invert, strict=True))):
        whole.AddTransform(step.GetInverse() if inverted else step)
    sitk.WriteImage(sitk.Resample(sitk.ReadImage(image), sitk.ReadImage(reference), whole), output)


fixed, moving = map(os.path.abspath, ("f.nii", "m.nii"))
workflow = Workflow("study", base_dir=os.getcwd())
given = dict(fixed_image=fixed, moving_image=moving)
given.update(args="--max-iterations 3 --stiffness 4 --no-report")
separate = Node(Registration(**given), "separate", n_procs=2)
composite = Node(Registration(write_composite_transform=True, **given), "composite")
for name, source, transforms, invert, images in (
    ("separate_there", separate, "reverse_forward_transforms", "reverse_forward_invert_flags", 1),
    ("separate_back", separate, "reverse_transforms", "reverse_invert_flags", -1),
    ("composite_there", composite, "composite_transform", None, 1),
    ("composite_back", composite, "inverse_composite_transform", None, -1),
):
    node = Node(Function(function=resample), name)
    node.inputs.image, node.inputs.reference = (moving, fixed)[::images]
    node.inputs.output = os.path.abspath(f"{name}.nii")
    workflow.connect(source, transforms, node, "transforms")
    if invert:
        workflow.connect(source, invert, node, "invert")
    else:
        node.inputs.invert = [False]
workflow.config["execution"].update(remove_unnecessary_outputs=False, poll_sleep_duration=0.1)
workflow.run("MultiProc", {"n_procs": 2})
assert "mpi4py.MPI" not in sys.modules
'''


def save_turned_pair(ndim):
    fixed, moving = small_pair(ndim)
    save("f.nii", fixed, oblique(fixed.shape))
    save("m.nii", moving, oblique(moving.shape, degrees=(14, -10, 35), centre=(23, -33, 8)))
    return fixed, moving


def test_a_workflow_warps_both_ways_by_the_outputs_as_it_would_by_those_of_ants():
    fixed, moving = save_turned_pair(3)
    Path("workflow.py").write_text(WORKFLOW)
    done = subprocess.run(
        [sys.executable, "workflow.py"], capture_output=True, text=True, env=os.environ
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for node, ranks in (("separate", 2), ("composite", 1)):
        own = Path("study", node)
        assert json.loads((own / "transformResult/summary.json").read_text())["ranks"] == ranks
        for way, name, target in (("there", "Warped", fixed), ("back", "InverseWarped", moving)):
            ours, theirs = voxels(own / f"transform{name}.nii.gz"), voxels(f"{node}_{way}.nii")
            np.testing.assert_allclose(theirs, ours, atol=0.02)
            assert correlation(ours, target) > 0.97


def test_the_outputs_have_the_names_and_orders_of_nipypes_interface_to_ants():
    fixed, _ = save_turned_pair(2)
    mask = save("mask.nii", np.uint8(fixed < 0.9), oblique(fixed.shape))
    images = {"fixed_image": ["f.nii"] * 2, "moving_image": ["m.nii"] * 2}
    ours = Registration(**images, fixed_image_mask=mask, args="--preset fast --no-report")
    outputs = ours.run().outputs.get()
    expected = ants.Registration(**images, transforms=["Affine", "SyN"])._list_outputs()
    assert outputs.keys() - expected.keys() == {"result_folder"}
    lists = [name for name in expected if name.endswith(("_transforms", "_flags"))]
    assert len(lists) == 6
    assert {name: outputs[name] for name in lists} == {name: expected[name] for name in lists}
    summary = json.loads(Path(outputs["result_folder"], "summary.json").read_text())
    assert (summary["options"]["preset"], len(summary["inputs"]["also"])) == ("fast", 1)
    assert Path(summary["options"]["fixed_mask"]).name == "mask.nii"


def test_a_refusal_fails_the_node_with_its_reason():
    save_turned_pair(2)
    with pytest.raises(RunError, match=r"exit code 2: .*--stiffness must be"):
        Registration(fixed_image="f.nii", moving_image="m.nii", args="--stiffness -1").run()
    with pytest.raises(InputError, match="equally many"):
        Registration(fixed_image=["f.nii"] * 2, moving_image="m.nii").run()
