import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rbridge import _library


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A one-file package, with a copy standing in for R CMD INSTALL."""
    description = tmp_path / "source" / "DESCRIPTION"
    description.parent.mkdir()
    description.write_text("one")

    def install(library):
        (library / "qlpspline").mkdir()
        (library / "qlpspline" / "DESCRIPTION").write_text(description.read_text())

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(_library, "SOURCE", description.parent)
    monkeypatch.setattr(_library, "install_into", install)
    return description


def installed(library):
    return (library / "qlpspline" / "DESCRIPTION").read_text()


def test_the_cache_follows_the_source_and_r(source):
    first = _library.cached("R 4")
    assert _library.cached("R 4") == first != _library.cached("R 5")
    source.write_text("two")
    assert (installed(first), installed(_library.cached("R 4"))) == ("one", "two")


def test_simultaneous_builds_each_get_a_whole_library(source, monkeypatch):
    install, together = _library.install_into, threading.Barrier(2, timeout=10)
    monkeypatch.setattr(_library, "install_into", lambda library: (install(library), together.wait()))
    with ThreadPoolExecutor(2) as pool:
        assert list(map(installed, pool.map(_library.cached, ["R", "R"]))) == ["one", "one"]


def test_an_unusable_cache_is_done_without(source, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(source))
    assert installed(_library.cached("R")) == "one"
