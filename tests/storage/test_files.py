"""Saving is atomic, and a damaged, foreign or newer file is refused."""

import copy
import errno
import json
import os

import pytest

import qlpspline as qp
from qlpspline.api.files import load_text
from qlpspline.storage.document import checksum
from tests.storage.fits import assert_same, fitted, to_text


def saved(name="default"):
    return json.loads(to_text(fitted(name)))


def signed(document):
    return json.dumps({**document, "sha256": checksum(document)})


@pytest.mark.parametrize("failing", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(failing, tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "fit.json"
    path.write_text("old")
    monkeypatch.setattr(os, failing, fail)
    with pytest.raises(OSError, match=r"No space.*fit\.json"):
        fitted("default").save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_again_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "fit.json", tmp_path / "latest.json"
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    fitted("default").save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert path.read_text() == to_text(fitted("default"))


def test_bad_paths(tmp_path):
    with pytest.raises(qp.InputError, match="no folder"):
        fitted("default").save(tmp_path / "missing" / "fit.json")
    with pytest.raises(FileNotFoundError):
        qp.load(tmp_path / "fit.json")
    for use in (fitted("default").save, qp.load):
        with pytest.raises(qp.InputError, match="is not a file"):
            use(tmp_path)
        with pytest.raises(qp.InputTypeError, match="path must be"):
            use(None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_layout_and_encoding_do_not_matter(encoding, tmp_path):
    text = json.dumps(saved("trial"), indent=2, sort_keys=True, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "fit.json").write_bytes(text.encode(encoding))
    assert_same(qp.load(tmp_path / "fit.json"), fitted("trial"))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: b"", "not valid JSON"),
        (lambda text: b"\x80\x04binary", "not valid JSON"),
        (lambda text: b"[" * 100_000, "not valid JSON"),
        (lambda text: text.replace(b"null", b"NaN"), "NaN is not JSON"),
        (lambda text: b"[1, 2]", "not a saved qlpspline fit"),
        (lambda text: b'{"version": 1}', "not a saved qlpspline fit"),
        (lambda text: text.replace(b"77.4", b"77.5"), "changed since it was saved"),
        (lambda text: text.replace(b'"data"', b'"dada"'), "'data' is missing"),
        (lambda text: text.replace(b'"version": 4', b'"version": true'), "no valid version"),
        (lambda text: b'{"format": "qlpspline fit", "version": 99}', "version 99.*Upgrade"),
    ],
)
def test_refusals_name_the_file_and_the_cause(spoil, message, tmp_path):
    (tmp_path / "fit.json").write_bytes(spoil(to_text(fitted("default")).encode()))
    with pytest.raises(qp.InputError, match=rf"fit\.json.*{message}"):
        qp.load(tmp_path / "fit.json")


def places(node, path=()):
    for key, value in node.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from places(value, (*path, key))


def test_a_malformed_field_is_refused_even_under_a_right_checksum():
    document = saved("trial")
    for *parents, key in (path for path in places(document) if len(path) > 1):
        spoilt = part = copy.deepcopy(document)
        for parent in parents:
            part = part[parent]
        part[key] = [[["?"]]]
        with pytest.raises(qp.InputError, match="is damaged"):
            load_text(signed(spoilt))


def test_equations_in_a_file_are_parsed_and_never_run(tmp_path):
    document, witness = saved(), tmp_path / "witness"
    document["ode"]["equations"]["hare"] = f"open({str(witness)!r}, 'w')"
    with pytest.raises(qp.InputError, match="is damaged"):
        load_text(signed(document))
    assert not witness.exists()


def test_reported_numbers_are_read_and_not_recomputed():
    document = saved()
    numbers = {"llf": -1.0, "aic": 2.0, "bic": 3.0, "ssr": 4.0, "df_resid": 5.0, "edf": 6.0}
    document["fit"] |= {**numbers, "bse": [1.0, 2.0, 3.0, 4.0]}
    loaded = load_text(signed(document))
    assert {name: getattr(loaded, name) for name in numbers} == numbers
    assert list(loaded.bse) == [1, 2, 3, 4]


def test_an_unknown_option_is_refused_by_name():
    document = saved()
    document["options"]["delays"] = {"hare": 1}
    with pytest.raises(qp.InputError, match=r"option 'delays'.*Upgrade"):
        load_text(signed(document))


def test_an_option_that_is_newer_than_the_file_takes_its_default():
    document = saved()
    del document["options"]["noise"], document["options"]["conditions"]
    assert_same(load_text(signed(document)), fitted("default"))
