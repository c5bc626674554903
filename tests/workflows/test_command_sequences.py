"""Random sequences of commands on one folder, with stops, failures, kills and edits between them.

Whatever happens, the user's files stay as they are, the folder holds one result whole, and
`apply` uses the map of the last command that finished, or refuses.
"""

import errno
import json
import os
import shutil
from contextlib import chdir, contextmanager
from functools import cache
from itertools import count
from pathlib import Path
from tempfile import mkdtemp
from unittest.mock import patch

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

import parareg
from parareg.cli.main import main
from parareg.io.transforms import write_affine
from parareg.spectral.ranks import SELF
from support.cohorts import shifted
from support.images import save, voxels

SHAPE = (24, 20)
SHIFTS = [(1.0, 0.0), (-1.0, 0.5), (0.0, -1.0)]
OPTIONS = {"align": "none", "levels": 1, "max_iterations": 2}
FLAGS = ["--align=none", "--levels=1", "--max-iterations=2", "--no-report", "--quiet"]
MODES = [["--overwrite"], ["--resume"], ["--resume", "--overwrite"], []]


@cache
def expected(shift, stiffness):
    """The probe image under the map of a run that nothing disturbed."""
    pair = shifted((0, 0), SHAPE), shifted(shift, SHAPE)
    if stiffness is None:  # It is the composed map, which moves nothing.
        return pair[0]
    return parareg.register(*pair, stiffness=stiffness, **OPTIONS).warp(pair[0])


@contextmanager
def mishap(kind, moment):
    """Stop at the first iteration, or meet a full disk or a kill at some rename or removal.

    A kill runs no handlers, so the folder is copied at that moment, and put back afterwards.
    """
    calls, struck = count(), []

    def watched(original):
        def call(*arguments, **keywords):
            if kind in ("full disk", "kill") and next(calls) == moment:
                struck.append(kind)
                if kind == "full disk":
                    raise OSError(errno.ENOSPC, "injected")
                if Path("out").exists():
                    shutil.copytree("out", "killed")
            return original(*arguments, **keywords)

        return call

    with (
        patch.object(Path, "replace", watched(Path.replace)),
        patch.object(Path, "unlink", watched(Path.unlink)),
        patch("parareg.cli.register.stop_requested", lambda: kind == "stop"),
    ):
        yield struck
    if Path("killed").exists():
        shutil.rmtree("out", ignore_errors=True)
        os.rename("killed", "out")


class OneFolder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        os.chdir(mkdtemp(dir=self.home))
        self.users_files, self.shift = {}, None
        self.allowed = set()  # the runs whose map the folder may hold
        write_affine(Path("identity.txt"), np.eye(3), SELF)
        self.put("fixed.nii", (0, 0))
        self.edit_the_moving_image(SHIFTS[0])

    def put(self, name, shift):
        self.users_files[name] = save(name, shifted(shift, SHAPE)).read_bytes()

    @initialize(begun=st.booleans())
    def begin(self, begun):
        if begun:
            self.register([], 1, [], "none", 0)

    @rule(shift=st.sampled_from(SHIFTS))
    def edit_the_moving_image(self, shift):
        self.shift = shift
        self.put("moving.nii", shift)

    @rule(name=st.sampled_from(["notes.nii", "warped.nii", "warped.nii.gz"]))
    def leave_a_file_in_the_folder(self, name):
        Path("out").mkdir(exist_ok=True)
        if not Path("out", name).exists() and not list(Path("out").glob(".parareg-new")):
            self.put(f"out/{name}", (2, 2))

    @rule(
        mode=st.sampled_from(MODES),
        stiffness=st.sampled_from([1, 50]),
        exports=st.sampled_from([[], ["--no-export"], ["--outputs=jacobian"]]),
        kind=st.sampled_from(["kill", "full disk", "stop", "none"]),
        moment=st.sampled_from(range(28)),
    )
    def register(self, mode, stiffness, exports, kind, moment):
        words = [*FLAGS, *mode, f"--stiffness={stiffness}", *exports]
        with mishap(kind, moment) as struck:
            code = main(["register", "fixed.nii", "moving.nii", "-o", "out", *words])
        if struck:  # It may have come so far that its result is whole.
            self.allowed.add((self.shift, stiffness))
        elif code == 0:
            self.allowed = {(self.shift, stiffness)}
            assert self.applied() is not None
            assert exports or Path("out/displacement.nii.gz").exists()
        else:
            assert code == 2 or (code, kind) == (75, "stop")

    @rule(
        overwrite=st.booleans(),
        kind=st.sampled_from(["kill", "full disk", "none"]),
        moment=st.sampled_from(range(28)),
    )
    def compose(self, overwrite, kind, moment):
        words = ["identity.txt", "--fixed=fixed.nii", "--moving=moving.nii", "-o", "out"]
        with mishap(kind, moment) as struck:
            code = main(["compose", *words, *["--overwrite"] * overwrite])
        if struck or code == 0:
            self.allowed = {(SHIFTS[0], None)} | (self.allowed if struck else set())
        assert struck or code == 2 or self.applied() is not None

    @rule(mode=st.sampled_from(MODES))
    def register_an_output_again(self, mode):
        warped = Path("out/warped.nii.gz")
        if warped.exists():
            before = warped.read_bytes()
            code = main(["register", "fixed.nii", str(warped), "-o", "out", *FLAGS, *mode])
            assert code == 2
            assert len(self.allowed) > 1 or warped.read_bytes() == before

    @rule(data=st.data())
    def apply_onto_a_users_file(self, data):
        name = data.draw(st.sampled_from(sorted(self.users_files)))
        assert main(["apply", "out", "moving.nii", "-o", name]) == 2

    def applied(self):
        code = main(["apply", "out", "fixed.nii", "-o", "probe.nii"])
        assert code in (0, 2)
        return None if code else voxels("probe.nii")

    @invariant()
    def the_users_files_are_unchanged(self):
        assert {name: Path(name).read_bytes() for name in self.users_files} == self.users_files

    @invariant()
    def apply_uses_the_last_map_or_refuses(self):
        if (found := self.applied()) is not None:
            assert any(np.allclose(found, expected(*run), atol=1e-3) for run in self.allowed)

    @invariant()
    def a_summary_stands_for_one_whole_result(self):
        if Path("out/summary.json").exists():
            listed = json.loads(Path("out/summary.json").read_text())["files"]
            assert all(Path("out", name).exists() for name in listed)
            if "jacobian.nii.gz" in listed:
                stored = parareg.load("out/result.h5").jacobian
                np.testing.assert_allclose(voxels("out/jacobian.nii.gz"), stored, atol=1e-4)


def test_the_runs_have_maps_that_can_be_told_apart():
    probes = [expected(shift, stiffness) for shift in SHIFTS for stiffness in (1, 50)]
    assert min(np.abs(a - b).max() for i, a in enumerate(probes) for b in probes[:i]) > 3e-3


def test_no_sequence_of_commands_loses_a_file_or_passes_off_a_stale_map(tmp_path):
    OneFolder.home = tmp_path
    with chdir(tmp_path):
        run_state_machine_as_test(
            OneFolder, settings=settings(max_examples=25, stateful_step_count=20)
        )
