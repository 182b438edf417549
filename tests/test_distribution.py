"""The sdist, the wheel built from it, and the examples as they run from an installation."""

import shutil
import site
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest
from build import ProjectBuilder
from build.env import DefaultIsolatedEnv

from rbridge._library import r_command
from tests.rbridge import example
from tests.rbridge.programs import R_EXAMPLE, assert_has_pythons_numbers, require_r, run

ROOT = Path(__file__).parents[1]
PACKAGES = ("qlpspline", "rbridge")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Holds the archives in dist/, and the wheel installed in venv/."""
    home = tmp_path_factory.mktemp("distribution")
    # A copy, since a build writes into its source, and an old egg-info would hide a gap in the manifest.
    left_out = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build", "dist", "*venv*")
    source = shutil.copytree(ROOT, home / "source", ignore=left_out)
    # One environment serves both builds, since making it is most of their time.
    with DefaultIsolatedEnv() as environment:
        environment.install(ProjectBuilder(source).build_system_requires)
        sdist = ProjectBuilder.from_isolated_env(environment, source).build("sdist", home / "dist")
        shutil.rmtree(source)
        run("tar", "-xzf", sdist, cwd=home)
        unpacked = next(home.glob("qlpspline-*"))
        wheel = ProjectBuilder.from_isolated_env(environment, unpacked).build("wheel", home / "dist")
    venv.create(home / "venv", symlinks=True)
    install = "install", "--no-deps", "--no-index", "--no-compile", wheel
    run(sys.executable, "-m", "pip", "--python", home / "venv/bin/python", *install, cwd=home)
    # This reaches the dependencies. Their own .pth files, which lead to the checkout, are not read.
    packages = next(home.glob("venv/lib/*/site-packages"))
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    return home


def test_the_archives_hold_every_source_file(home):
    files = (path for package in PACKAGES for path in (ROOT / package).rglob("*") if path.is_file())
    expected = {path.relative_to(ROOT).as_posix() for path in files if "__pycache__" not in path.parts}
    with zipfile.ZipFile(next(home.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
    with tarfile.open(next(home.glob("dist/*.tar.gz"))) as sdist:
        assert {name.partition("/")[2] for name in sdist.getnames()} >= expected | {"LICENSE", "README.md"}


def test_the_python_example(home, tmp_path):
    script = shutil.copy(example.__file__, tmp_path)
    printed = run(home / "venv/bin/python", script, cwd=tmp_path, MPLBACKEND="Agg")
    assert printed.startswith(str(home / "venv"))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert_has_pythons_numbers(tmp_path)


@pytest.mark.parametrize("way", ["rpy2", "Rscript"])
def test_the_r_example(home, tmp_path, way):
    require_r()
    where = 'cat(qlpspline:::py_call("pkgutil.resolve_name", "qlpspline:__file__"))'
    (tmp_path / "example.R").write_text(R_EXAMPLE.read_text() + where)
    bridge = home / "venv/bin/python", "-m", "rbridge"
    if way == "rpy2":
        printed = run(*bridge, "example.R", cwd=tmp_path, XDG_CACHE_HOME=tmp_path)
    else:
        run(*bridge, "--install", "--library", "library", cwd=tmp_path)
        printed = run(r_command("Rscript"), "example.R", cwd=tmp_path, R_LIBS=tmp_path / "library")
    assert printed.splitlines()[-1].startswith(str(home / "venv"))
    assert_has_pythons_numbers(tmp_path)
