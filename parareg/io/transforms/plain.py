"""A matrix as rows of text, which does not say what it means."""

import re
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.text import read_text, sniffed
from parareg.io.transforms.fsl import of_flirt
from parareg.io.transforms.parts import Context, Part
from parareg.spectral.ranks import Array

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|[+-]?0x[\da-f.]+p[+-]?\d+", re.ASCII)


def starts(start: bytes) -> bool:
    """Whether a file begins with a number, after any comments."""
    return bool(re.match(r"(?:[#%].*[\r\n]\s*)*[-+]?\.?\d", sniffed(start)))


def read(path: Path, context: Context) -> list[Part]:
    """d + 1 numbers in each of d or d + 1 rows."""
    matrix = _matrix(path)
    if context.convention == "lps":
        return [matrix]
    if context.convention == "ras":
        flip = np.diag([-1.0, -1.0, 1.0, 1.0][: len(matrix)])
        return [flip @ matrix @ flip]
    if context.convention != "fsl":
        raise InputError(
            f"{path} is a plain matrix, which does not say which axes and direction it means; add "
            "--transform-convention ras (greedy, NiftyReg), lps (ITK) or fsl (FLIRT)"
        )
    return [of_flirt(path, matrix, context)]


def _matrix(path: Path) -> Array:
    rows = []
    for number, line in enumerate(read_text(path, keep_unknown=True).lower().split("\n"), 1):
        text = re.split("[#%]", line)[0].replace("\N{MINUS SIGN}", "-").strip(' \t,;"')
        if not re.search(r",\s", text) and re.search(r"[;\s]", text):
            text = text.replace(",", ".")  # something else parts the cells, so these are decimal
        cells = [cell for cell in re.split(r'[\s,;"]+', text) if cell]
        if wrong := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise InputError(
                f"{path}, line {number}: {wrong[0][:40]!r} is not a number; correct it"
            )
        if cells:
            rows.append([float.fromhex(cell) if "x" in cell else float(cell) for cell in cells])
    size = len(rows[0]) if rows else 0
    if size not in (3, 4) or {len(row) for row in rows} != {size} or size - len(rows) not in (0, 1):
        raise InputError(
            f"{path} has rows of {[len(row) for row in rows[:9]]} numbers; "
            "a matrix has 4 rows of 4, or in 2D 3 rows of 3"
        )
    matrix = np.eye(size)
    if len(rows) == size and not np.allclose(rows[-1], matrix[-1], atol=1e-5):
        raise InputError(
            f"the last row of {path} is not {'0 ' * (size - 1)}1, so it is no affine map; "
            "if its shift stands there, transpose it"
        )
    matrix[:-1] = rows[: size - 1]
    return matrix
