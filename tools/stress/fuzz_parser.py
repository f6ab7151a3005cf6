"""Fuzz the text parsers under AddressSanitizer and UBSan.

python -m tools.stress.fuzz_parser [svmlight] [delimited] [vowpal] [--seconds 20] [--seed 0]

Builds each parser in a temporary folder, and holds it to a Python reader on mutated lines: both
must refuse the same line, or give the same rows. Needs Linux, Cython and GCC.
"""

import argparse
import os
import random
import subprocess
import sys
import sysconfig
import tempfile
import time
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
KERNELS = ROOT / "kernels" / "text"
PARSERS = [path.stem for path in sorted(KERNELS.glob("*.pyx"))]


def build(name: str, folder: Path) -> None:
    source = folder / f"{name}.c"
    directives = "boundscheck=False,wraparound=False,cdivision=True,auto_pickle=False"
    cython = [sys.executable, "-m", "cython", "-3", "-X", directives]
    subprocess.run([*cython, KERNELS / f"{name}.pyx", "-o", source], check=True)
    flags = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
    flags += ["-shared", "-fPIC", f"-I{KERNELS.parent}", f"-I{sysconfig.get_path('include')}"]
    subprocess.run(["gcc", *flags, source, "-o", folder / f"{name}.so"], check=True)


def fuzz(name: str, folder: str, seconds: float, seed: int) -> None:
    sys.path.insert(0, folder)
    kernel, check = import_module(name), import_module(f"tools.stress.parsers.{name}").check
    rng, cases, refused = random.Random(seed), 0, 0
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        cases, refused = cases + 1, refused + check(kernel, rng)
    print(f"{name}: {cases} cases, {refused} refused by both readers; no difference, no bad access")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parsers", nargs="*", default=PARSERS, help=", ".join(PARSERS))
    parser.add_argument("--seconds", type=float, default=20, help="for each parser")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--built", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.built:
        return fuzz(args.parsers[0], args.built, args.seconds, args.seed)
    # The sanitizer must be loaded before Python is, hence a second process.
    library = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    env = os.environ | {"LD_PRELOAD": library, "ASAN_OPTIONS": "detect_leaks=0"}
    for name in args.parsers:
        with tempfile.TemporaryDirectory() as folder:
            build(name, Path(folder))
            flags = [f"--seconds={args.seconds}", f"--seed={args.seed}", f"--built={folder}"]
            command = [sys.executable, "-m", "tools.stress.fuzz_parser", name, *flags]
            if status := subprocess.run(command, env=env, cwd=ROOT).returncode:
                sys.exit(status)


if __name__ == "__main__":
    main()
