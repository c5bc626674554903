"""A damaged file is read or refused, quickly and in little memory."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import damaged_images

ROUNDS = 25


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="the cap needs Linux")
def test_every_format_cut_short_or_with_a_changed_header(tmp_path):
    paths = os.pathsep.join([str(Path(damaged_images.__file__).parents[1]), *sys.path])
    done = subprocess.run(
        [sys.executable, "-m", "support.damaged_images", str(ROUNDS)],
        cwd=tmp_path,
        env=dict(os.environ, PYTHONPATH=paths),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, (tmp_path / "case").read_text() + done.stderr[-3000:]
    assert "Traceback" not in done.stderr
    endings = {kind: int(refused) for kind, _, refused in map(str.split, done.stdout.splitlines())}
    assert endings.keys() == damaged_images.KINDS.keys()
    assert min(endings.values()) > 0
