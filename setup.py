"""Compile the Cython loops. They need only a C compiler: FFTW and MPI come through Python."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-w"]

setup(
    ext_modules=cythonize(
        [
            Extension(".".join(path.with_suffix("").parts), [str(path)], extra_compile_args=FLAGS)
            for path in sorted(Path("parareg").rglob("*.pyx"))
        ],
        build_dir="build",
    ),
    options={"build_ext": {"parallel": 2}},
)
