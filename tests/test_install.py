"""The package as a user gets it: from a wheel or from git, and with no extras."""

import importlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest

from botorch_ext.extras import EXTRAS, needs

ROOT = Path(__file__).parents[1]
NEEDS = {
    "botorch_ext.integrations.ax": "ax",
    "botorch_ext.integrations.simopt": "simopt",
    "botorch_ext.plots": "plot",
}


def test_each_message_installs_what_its_extra_does():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for extra, (_, requirement) in EXTRAS.items():
        assert project["optional-dependencies"][extra] == [requirement]
    assert {*NEEDS.values(), "pandas"} == set(EXTRAS)  # which two methods need, and no module


def test_another_missing_module_is_not_blamed_on_the_extra():
    with pytest.raises(ModuleNotFoundError, match="No module named 'axolotl'"), needs("ax"):
        importlib.import_module("axolotl")


def run(*command, cwd):
    dropped = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {k: v for k, v in os.environ.items() if k not in dropped}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


CHECKS = f"""
import importlib, sys
import botorch_ext

assert botorch_ext.__file__.startswith(sys.prefix), botorch_ext.__file__
for module in {[*NEEDS]}:
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_wheel_and_a_git_install_run_the_readmes_example(tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    (tmp_path / "example.py").write_text(example + CHECKS, encoding="utf-8")

    # A copy of the sources, so that an old `build/` cannot reach the wheel.
    source, package = tmp_path / "source", ROOT / "botorch_ext"
    shutil.copytree(package, source / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("botorch_ext-*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = [*package.rglob("*.py"), package / "py.typed"]
    assert shipped == {path.relative_to(ROOT).as_posix() for path in files}

    venv.create(tmp_path / "bare", with_pip=True)
    python = tmp_path / "bare" / ("Scripts" if os.name == "nt" else "bin") / "python"
    pip = (python, "-m", "pip")
    for target in (wheel, f"git+{ROOT.as_uri()}"):
        run(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", target, cwd=tmp_path)
        output = run(python, "example.py", cwd=tmp_path)
        assert "95% interval" in output
        for extra in NEEDS.values():
            assert f'python -m pip install "{EXTRAS[extra][1]}"' in output
        run(*pip, "uninstall", "--yes", "botorch_ext", cwd=tmp_path)
    shutil.rmtree(tmp_path / "bare")  # a gigabyte that pytest would keep
