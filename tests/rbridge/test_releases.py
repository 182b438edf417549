"""The rpy2 that the extra installs runs as it is, and any other is refused with the one to get."""

import configparser
import sys
from pathlib import Path

import pytest

import rbridge
from rbridge import _embedded, _releases
from tests.rbridge.programs import run


def test_rpy2_works_without_the_bridge_and_then_with_it(tmp_path):
    code = "import rpy2.robjects as ro; print(ro.r('6 * 7')[0]); import rbridge; rbridge.run_r('cat(1 + 1)')"
    assert run(sys.executable, "-c", code, cwd=tmp_path).split() == ["42.0", "2"]


def test_the_extras_are_those_that_the_messages_name():
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    for extra in (_releases.EARLIER, _releases.LATER):
        assert tuple(setup["options.extras_require"][extra.name].split()) == extra.requirements


def test_the_version_is_that_of_the_embedded_r():
    assert _releases.r_version() == tuple(rbridge.run_r("unlist(getRversion())[1:2]"))


@pytest.mark.parametrize(
    ("r", "installed", "needed"),
    [
        ((4, 2), "3.6.6", r'R 4\.2 needs.*<3\.6\.6".*"\.\[r\]"'),
        ((4, 4), "3.6.10", r'R 4\.4 needs.*<3\.6\.6".*"\.\[r\]"'),
        ((4, 6), "3.6.5", r'R 4\.6 needs.*rinterface>=3\.6\.6.*"\.\[r46\]"'),
    ],
)
def test_the_wrong_release_is_refused(monkeypatch, r, installed, needed):
    monkeypatch.setattr(_releases.metadata, "version", lambda name: installed)
    for suited in ((4, 5), (4, 2) if r == (4, 6) else (4, 6)):
        _releases.require_suitable_rpy2(suited)
    monkeypatch.setattr(_releases, "r_version", lambda: r)
    monkeypatch.setattr(_embedded, "_channel", None)
    with pytest.raises(rbridge.RUnavailableError, match=needed):
        rbridge.run_r("1")
