"""Compile the .pyx files of kernels/ into adabatch_mp._kernels.

ADABATCH_PORTABLE=1 builds what a machine without x86 or futexes gets.
ADABATCH_SANITIZE=1 builds with AddressSanitizer and UBSan.
"""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

PORTABLE = os.environ.get("ADABATCH_PORTABLE") == "1"
SANITIZE = os.environ.get("ADABATCH_SANITIZE") == "1"

# Without fused multiply-adds, every instruction set rounds alike.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
LINK_FLAGS = []
if PORTABLE:
    FLAGS += ["-DADABATCH_PORTABLE"]
if SANITIZE:
    LINK_FLAGS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
    FLAGS += [*LINK_FLAGS, "-O1", "-g1", "-fno-wrapv"]

# The training loops are one source, compiled once per instruction set and chosen at import.
# AVX-512 has no build: it measured no faster, with or without gathers, and slower on many classes.
MODULES = {"portable": []}
if sysconfig.get_platform().endswith("x86_64") and not PORTABLE:
    MODULES["avx2"] = ["-mavx2", "-mbmi2", "-mprfchw"]

# Last, so that the two long builds run side by side.
MODULES |= {
    f"{path.parent.name}/{path.stem}": [] for path in sorted(Path("kernels").glob("*/*.pyx"))
}

extensions = [
    Extension(
        f"adabatch_mp._kernels.{Path(name).name}",
        [f"kernels/{name}.pyx"],
        include_dirs=["kernels"],
        depends=[str(header) for header in Path("kernels").rglob("*.h")],
        extra_compile_args=FLAGS + instruction_set,
        extra_link_args=LINK_FLAGS,
    )
    for name, instruction_set in MODULES.items()
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            # The kernels change no global after import, and no two threads share a kernel's object.
            "freethreading_compatible": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
