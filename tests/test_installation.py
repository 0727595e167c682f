"""The package builds, installs and runs away from the checkout.

The slow tests make new environments, so they need a package index.
"""

import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("model", "simulate", "estimators", "studies", "reports")
LOCK = ROOT / "requirements.lock"


def call(*command, cwd) -> str:
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def checkout(folder: Path, symlinks: bool) -> Path:
    """A copy of the source. Where symlinks do not work, git writes each as a small text file."""
    junk = shutil.ignore_patterns("__pycache__", ".*")
    for name in ("remlbench", *FOLDERS):
        shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=junk)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    for name in () if symlinks else FOLDERS:
        link = folder / "remlbench" / name
        link.unlink()
        link.write_text(f"../{name}")
    return folder


def source_files(source: Path) -> set[str]:
    """Every file of the package, by the name it has once installed."""
    own = (p for p in (source / "remlbench").rglob("*") if p.is_file())
    names = {p.relative_to(source).as_posix() for p in own}
    names -= {f"remlbench/{name}" for name in FOLDERS}
    for name in FOLDERS:
        mapped = (p for p in (source / name).rglob("*") if p.is_file())
        names |= {f"remlbench/{p.relative_to(source).as_posix()}" for p in mapped}
    return names


def build(source: Path, kind: str) -> Path:
    call(sys.executable, "-m", "build", "--no-isolation", f"--{kind}", cwd=source)
    (product,) = (source / "dist").glob("*.whl" if kind == "wheel" else "*.tar.gz")
    return product


def packaged(wheel: Path) -> set[str]:
    with zipfile.ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if ".dist-info/" not in name}


@pytest.mark.slow
def test_every_module_and_data_file_reaches_the_wheel_without_symlinks(tmp_path):
    source = checkout(tmp_path, symlinks=False)
    expected = source_files(source)
    assert "remlbench/studies/shipped/demo.toml" in expected
    assert packaged(build(source, "wheel")) == expected


@pytest.mark.slow
def test_a_wheel_built_from_the_source_archive_is_as_complete(tmp_path):
    source = checkout(tmp_path / "source", symlinks=True)
    expected = source_files(source)
    with tarfile.open(build(source, "sdist")) as archive:
        archive.extractall(tmp_path / "unpacked")
    (unpacked,) = (tmp_path / "unpacked").iterdir()
    assert packaged(build(unpacked, "wheel")) == expected


def test_the_lock_pins_every_dependency_and_names_no_place():
    lines = [line for line in LOCK.read_text().splitlines() if not line.startswith("#")]
    pins = [Requirement(line) for line in lines]
    assert all(pin.url is None and str(pin.specifier).startswith("==") for pin in pins)
    versions = {canonicalize_name(pin.name): str(pin.specifier)[2:] for pin in pins}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    for wanted in (Requirement(text) for group in groups for text in group):
        locked = versions.get(canonicalize_name(wanted.name))
        assert locked and locked in wanted.specifier, f"{wanted} is not locked: run `make lock`"


def install(folder: Path, *arguments) -> Path:
    """A new environment in `folder`, holding what pip makes of `arguments`."""
    call(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
    python = folder / "env" / "bin" / "python"
    pip = (sys.executable, "-m", "pip", "--python", python)
    call(*pip, "install", "--no-compile", "--constraint", LOCK, *arguments, cwd=folder)
    return python


def run_shipped_study(python: Path, folder: Path) -> None:
    """Run the demonstration, and a fit of its data on the engine that needs a sparse factor."""
    remlbench = python.with_name("remlbench")
    call(remlbench, "run", "demo", "-o", "out", "--replicates", "2", cwd=folder)
    for name in ("results.nc", "summary.csv", "report.html"):
        assert (folder / "out" / name).stat().st_size > 0
    statuses = "import xarray; print(*xarray.open_dataset('out/results.nc').status.values.flat)"
    found = call(python, "-c", statuses, cwd=folder).split()
    assert "converged" in found and "failed" not in found
    call(remlbench, "simulate", "demo", "-o", "one", cwd=folder)
    call(remlbench, "fit", "one/model.toml", "--set", "engine=sparse", cwd=folder)


def has_cholmod(python: Path) -> bool:
    probe = subprocess.run([python, "-c", "import sksparse.cholmod"], capture_output=True)
    return probe.returncode == 0


@pytest.mark.slow
def test_a_wheel_runs_a_shipped_study_without_scikit_sparse(tmp_path):
    wheel = build(checkout(tmp_path / "source", symlinks=True), "wheel")
    python = install(tmp_path, shutil.move(wheel, tmp_path))
    shutil.rmtree(tmp_path / "source")
    assert not has_cholmod(python)
    run_shipped_study(python, tmp_path)


@pytest.mark.slow
def test_a_git_url_runs_a_shipped_study_with_scikit_sparse(tmp_path):
    pytest.importorskip("sksparse", reason="scikit-sparse does not build on this machine")
    source = checkout(tmp_path / "source", symlinks=True)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Source"]):
        call(*git, *arguments, cwd=source)
    # Debian 12's pip refuses a named URL that has no host.
    python = install(tmp_path, f"remlbench[cholmod] @ git+file://localhost{source}")
    shutil.rmtree(source)
    assert has_cholmod(python)
    run_shipped_study(python, tmp_path)


@pytest.mark.slow
def test_an_editable_install_finds_every_folder_without_symlinks(tmp_path):
    source = checkout(tmp_path / "source", symlinks=False)
    python = install(tmp_path, "--no-deps", "--editable", source)
    for name in FOLDERS:
        locate = f"import importlib.util as u; print(u.find_spec('remlbench.{name}').origin)"
        origin = Path(call(python, "-c", locate, cwd=tmp_path).strip())
        assert origin.samefile(source / name / "__init__.py")
