"""The rules on imports, which CI runs, do fail on what they are meant to keep out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from support.data import ROOT

# Each line is added to a file of a copy of the package, and breaks one rule.
OFFENCES = {
    "spectral/ranks.py": "if TYPE_CHECKING:\n    import parareg.spectral.sampler",
    "io/text.py": "def late():\n    import parareg.settings.rules",
    "analysis/matrices.py": "import mpi4py",
}


def test_a_cycle_an_import_against_the_order_and_a_stray_mpi_are_each_named(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__", "*.so", "*.c")
    shutil.copytree(ROOT / "parareg", tmp_path / "parareg", ignore=ignored)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for name, lines in OFFENCES.items():
        with (tmp_path / "parareg" / name).open("a") as file:
            print(lines, file=file)
    linter = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    wide = dict(os.environ, COLUMNS="200")
    done = subprocess.run(linter, cwd=tmp_path, env=wide, capture_output=True, text=True)
    assert done.returncode == 1
    assert "No module can reach itself BROKEN" in done.stdout
    assert "parareg.io.text -> parareg.settings.rules" in done.stdout
    assert "parareg.analysis.matrices -> mpi4py" in done.stdout
    assert "lint-imports" in (ROOT / ".ci/run").read_text()
