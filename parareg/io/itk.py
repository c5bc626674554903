"""The optional SimpleITK, for images and transforms."""

from pathlib import Path
from typing import Any

from parareg.errors import InputError


def simple_itk(path: Path) -> Any:
    """The SimpleITK module, or an error that names the extra that brings it."""
    try:
        import SimpleITK
    except ImportError:
        raise InputError(
            f"reading {path} needs SimpleITK; "
            "install the extra parareg[itk], or pip install SimpleITK"
        ) from None
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    return SimpleITK
