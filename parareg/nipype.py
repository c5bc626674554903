"""A nipype interface that can take the place of `nipype.interfaces.ants.Registration`.

It runs parareg's commands as processes of their own. MPI must not start in a workflow's process,
since nipype's MultiProc plugin forks that.
"""

import os
import shlex
import subprocess
import sys
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from parareg.errors import InputError, RunError
from parareg.version import __version__

_FLAGS = {
    "fixed_image_mask": "--fixed-mask",
    "moving_image_mask": "--moving-mask",
    "initial_moving_transform": "--initial-transform",
}


class RegistrationInputSpec(BaseInterfaceInputSpec):
    """The inputs, under the names that they have for ANTs."""

    fixed_image = InputMultiObject(
        File(exists=True), mandatory=True, desc="the fixed image, then any further contrasts"
    )
    moving_image = InputMultiObject(
        File(exists=True), mandatory=True, desc="a moving image for each fixed one"
    )
    fixed_image_mask = File(exists=True, desc="where the fixed image counts")
    moving_image_mask = File(exists=True, desc="where the moving image counts")
    initial_moving_transform = File(exists=True, desc="a transform to start from")
    output_transform_prefix = traits.Str(
        "transform", usedefault=True, desc="what the outputs' names begin with"
    )
    write_composite_transform = traits.Bool(
        False, usedefault=True, desc="write ITK's two composites in place of ANTs' three files"
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="the number of MPI ranks")
    args = traits.Str("", usedefault=True, desc="further flags of parareg register")


class RegistrationOutputSpec(TraitedSpec):
    """The outputs, under the names and in the orders that they have for ANTs."""

    forward_transforms = traits.List(File(exists=True), desc="the affine, then the warp")
    forward_invert_flags = traits.List(traits.Bool(), desc="which of those to invert")
    reverse_forward_transforms = traits.List(
        File(exists=True), desc="the warp, then the affine, as antsApplyTransforms takes them"
    )
    reverse_forward_invert_flags = traits.List(traits.Bool(), desc="which of those to invert")
    reverse_transforms = traits.List(File(exists=True), desc="the affine, then the inverse warp")
    reverse_invert_flags = traits.List(traits.Bool(), desc="which of those to invert")
    composite_transform = File(exists=True, desc="the whole map as an ITK composite")
    inverse_composite_transform = File(exists=True, desc="its inverse")
    warped_image = File(exists=True, desc="the first moving image on the fixed grid")
    inverse_warped_image = File(exists=True, desc="the first fixed image on the moving grid")
    result_folder = Directory(exists=True, desc="parareg's own result, with its report")


class Registration(SimpleInterface):
    """Register two images with parareg, and hand the map on as ANTs' files.

    A map that folds or misses its bounds fails the node, like any other error.
    """

    input_spec = RegistrationInputSpec
    output_spec = RegistrationOutputSpec
    _version = __version__

    def _run_interface(self, runtime: Any) -> Any:
        inputs, ranks = self.inputs, f"--ranks={self.inputs.num_threads}"
        prefix = os.path.join(runtime.cwd, inputs.output_transform_prefix)
        folder, is_composite = f"{prefix}Result", inputs.write_composite_transform
        warped, unwarped = f"{prefix}Warped.nii.gz", f"{prefix}InverseWarped.nii.gz"
        for words in (
            ["register", *self._register_arguments(), "-o", folder, "--overwrite"],
            ["export", folder, "--to", "itk" if is_composite else "ants", "-o", prefix],
            ["apply", folder, inputs.moving_image[0], "-o", warped],
            ["apply", folder, inputs.fixed_image[0], "-o", unwarped, "--inverse"],
        ):
            _run([*words, ranks], runtime)
        self._results = _composites(prefix) if is_composite else _separate_transforms(prefix)
        self._results.update(
            warped_image=warped, inverse_warped_image=unwarped, result_folder=folder
        )
        return runtime

    def _register_arguments(self) -> list[str]:
        inputs = self.inputs
        if len(inputs.fixed_image) != len(inputs.moving_image):
            raise InputError("fixed_image and moving_image must list equally many files")
        main, *further = zip(inputs.fixed_image, inputs.moving_image, strict=True)
        words = [*main, *(word for pair in further for word in ("--also", *pair))]
        for name, flag in _FLAGS.items():
            if isdefined(path := getattr(inputs, name)):
                words += [flag, path]
        return [*words, *shlex.split(inputs.args)]


def _run(words: list[str], runtime: Any) -> None:
    """Run a command of parareg, and keep what it prints for the node's report."""
    done = subprocess.run(
        [sys.executable, "-P", "-m", "parareg", *words],
        cwd=runtime.cwd,
        env=runtime.environ,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    runtime.stdout = (getattr(runtime, "stdout", None) or "") + done.stdout
    runtime.stderr = (getattr(runtime, "stderr", None) or "") + done.stderr
    if done.returncode:
        said = done.stderr.strip()
        raise RunError(f"parareg {words[0]} ended with exit code {done.returncode}: {said}")


def _composites(prefix: str) -> dict[str, Any]:
    return {
        "composite_transform": f"{prefix}Composite.h5",
        "inverse_composite_transform": f"{prefix}InverseComposite.h5",
    }


def _separate_transforms(prefix: str) -> dict[str, Any]:
    affine, warp = f"{prefix}0GenericAffine.mat", f"{prefix}1Warp.nii.gz"
    return {
        "forward_transforms": [affine, warp],
        "forward_invert_flags": [False, False],
        "reverse_forward_transforms": [warp, affine],
        "reverse_forward_invert_flags": [False, False],
        "reverse_transforms": [affine, f"{prefix}1InverseWarp.nii.gz"],
        "reverse_invert_flags": [True, False],
    }
