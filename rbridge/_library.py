"""Install the R package: in a private cache for the embedded R, or in the user's R library."""

import atexit
import hashlib
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

SOURCE = Path(__file__).parent / "rpackage"

_FIRST_WRITABLE_LIBRARY = """
library <- .libPaths()[1]
if (file.access(library, 2) != 0) library <- strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1]
cat("\\n", requireNamespace("reticulate", quietly = TRUE), "\\n", path.expand(library), "\\n", sep = "")
"""


class RUnavailableError(RuntimeError):
    """R, rpy2 or the R package cannot be loaded. The message says how to get it."""


def r_command(name: str = "R") -> str:
    """The path of R or Rscript: under R_HOME where that is set, as for rpy2, or else on the PATH."""
    home = os.environ.get("R_HOME")
    command = shutil.which(name, path=os.path.join(home, "bin") if home else None)
    if command is None:
        where = f"under R_HOME ({home})" if home else "on the PATH"
        raise RUnavailableError(
            f"R was not found {where}. Install it (Debian and Ubuntu: sudo apt install r-base-dev; "
            "elsewhere: https://cran.r-project.org), or set R_HOME to the output of `R RHOME`."
        )
    return command


def cached(r_version: str) -> Path:
    """An R library that holds the package as its source now stands, built on first use."""
    digest = hashlib.sha256(f"{r_version} {sys.executable}".encode())
    for path in sorted(SOURCE.rglob("*")):
        if path.is_file():
            digest.update(f"\0{path.relative_to(SOURCE)}\0".encode() + path.read_bytes())
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qlpspline"
        library = root / f"r-{digest.hexdigest()[:20]}"
        if (library / "qlpspline" / "DESCRIPTION").exists():
            return library
        root.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix="building-", dir=root))
    except (OSError, RuntimeError):  # no home directory, or a read-only one
        library, staging = None, Path(tempfile.mkdtemp(prefix="qlpspline-"))
    atexit.register(shutil.rmtree, staging, ignore_errors=True)
    install_into(staging)
    try:
        # The rename is atomic, so no process sees half a library.
        return staging.rename(library) if library else staging
    except OSError:  # another process got there first
        return staging


def install(library: Path | None = None) -> tuple[Path, bool]:
    """Install for ordinary R sessions. Returns the library, and whether R has reticulate."""
    answer = _run([r_command("Rscript"), "-"], _FIRST_WRITABLE_LIBRARY).splitlines()
    library = (library or Path(answer[-1])).absolute()
    library.mkdir(parents=True, exist_ok=True)
    install_into(library)
    return library, answer[-2] == "TRUE"


def install_into(library: Path) -> None:
    with tempfile.TemporaryDirectory() as directory:
        source = Path(shutil.copytree(SOURCE, Path(directory, "qlpspline"), copy_function=shutil.copyfile))
        for folder in (source, *(path for path in source.rglob("*") if path.is_dir())):
            folder.chmod(0o755)  # site-packages may be read-only
        (source / "inst").mkdir(exist_ok=True)
        record = f"{sys.executable}\n{sysconfig.get_config_var('LIBDIR') or ''}\n"
        (source / "inst" / "python.txt").write_text(record, encoding="utf-8")
        _run([r_command(), "CMD", "INSTALL", "--no-test-load", f"--library={library}", str(source)])


def _run(command: list[str], script: str = "") -> str:
    done = subprocess.run(command, input=script, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RUnavailableError(
            "The R package qlpspline could not be installed. It needs the R package Matrix, and a "
            f"library that you can write to. R said:\n{done.stderr.strip()}"
        )
    return done.stdout
