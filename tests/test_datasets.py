import pytest

from qlpspline.datasets import lynx_hare


def test_lynx_hare_holds_the_published_counts():
    data = lynx_hare()
    assert list(data.columns) == ["year", "hare", "lynx"]
    assert data["year"].tolist() == list(range(1900, 1921))
    assert data.iloc[[0, 4, -1], 1:].to_numpy().tolist() == [[30, 4], [36.3, 59.4], [24.7, 8.6]]
    assert data[["hare", "lynx"]].sum().tolist() == pytest.approx([715.7, 423.5])


def test_each_call_gives_a_fresh_frame():
    first = lynx_hare()
    first.loc[0, "hare"] = -1
    assert lynx_hare().loc[0, "hare"] == 30
