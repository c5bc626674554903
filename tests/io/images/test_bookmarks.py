"""Frames of a packed series, in any order."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from parareg.errors import InputError
from parareg.io.images import bookmarks, open_image
from support.images import nifti, once

SERIES = np.random.default_rng(0).integers(0, 99, (30, 31, 32, 20)).astype("i2")


def packed(values, members):
    content = nifti(values).to_bytes()
    step = -(-len(content) // members)
    return b"".join(gzip.compress(content[i : i + step], 1) for i in range(0, len(content), step))


@pytest.mark.mpi
@pytest.mark.parametrize("members", [1, 70])
def test_each_frame_is_found_and_a_changed_file_is_read_anew(folder, comm, monkeypatch, members):
    monkeypatch.setattr(bookmarks, "_CLOSEST_MARKS", 1)
    for values in (SERIES, SERIES[..., ::-1]):
        once(lambda values=values: Path("s.nii.gz").write_bytes(packed(values, members)))
        image = open_image("s.nii.gz", comm, series=True)
        for index in np.random.default_rng(1).permutation(20).tolist():
            assert np.array_equal(image.frame(index).read().gather(), values[..., index])


def test_a_frame_needs_nothing_from_far_before_it(folder, comm, monkeypatch):
    content, asked = packed(SERIES, 1), []
    Path("s.nii.gz").write_bytes(content)
    image, find = open_image("s.nii.gz", comm, series=True), bookmarks.bisect_right
    image.frame(18).read()

    def watched(marks, *arguments, **keywords):
        asked.append(marks[(place := find(marks, *arguments, **keywords)) - 1].packed)
        return place

    monkeypatch.setattr(bookmarks, "bisect_right", watched)
    image.frame(17).read()
    assert asked[0] > len(content) / 3


def test_damage_is_named(folder, comm):
    content = packed(SERIES, 1)
    Path("s.nii.gz").write_bytes(content[:100_000] + content[-8:])
    with pytest.raises(InputError, match=r"frame 10 of s\.nii\.gz is truncated"):
        open_image("s.nii.gz", comm, series=True).frame(10).read()
