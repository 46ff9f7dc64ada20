"""Run one of the project's benchmarks. `python -m benchmarks STUDY --help` gives its options."""

import argparse
import ast
import importlib
import os
import sys
import warnings
from pathlib import Path

STUDIES = {path.stem: path for path in sorted(Path(__file__).parent.glob("studies/[a-z]*.py"))}


def summary(path):
    """The first line of a study's docstring. It is not imported, as it may need other packages."""
    return ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))).splitlines()[0]


def main(words):
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="studies:\n" + "\n".join(f"  {n:13}{summary(p)}" for n, p in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("study", choices=STUDIES, metavar="STUDY")
    name = parser.parse_args(words[:1]).study
    module = importlib.import_module(f"benchmarks.studies.{name}")
    arguments = module.STUDY.parse(name, module.__doc__, words[1:])
    print("Measuring", importlib.import_module("botorch_ext").__path__[0], file=sys.stderr)
    for part in arguments.parts:
        part(arguments)


if __name__ == "__main__":
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # SimOpt's generator, compiled
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator|torch")
    # `-m` puts this checkout first, where it would hide another version that PYTHONPATH names.
    sys.path[:0] = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    main(sys.argv[1:])
