"""The optional SimpleITK, for images and transforms."""

from pathlib import Path
from typing import Any

from parareg.io.source import from_extra


def simple_itk(path: Path) -> Any:
    """The SimpleITK module, or an error that names the extra that brings it."""
    sitk = from_extra("SimpleITK", "itk", f"reading {path}")
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    return sitk
