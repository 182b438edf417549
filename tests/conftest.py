"""The order of the tests."""

SLOWEST_FIRST = [
    "test_r_package.py",
    "test_vignettes.py",
    "test_sampling.py",
    "test_setup.py",
    "test_distribution.py",
]


def pytest_collection_modifyitems(items):
    """Each worker takes a file at a time, and none should be left with a long one at the end."""
    order = {name: rank - len(SLOWEST_FIRST) for rank, name in enumerate(SLOWEST_FIRST)}
    items.sort(key=lambda item: order.get(item.path.name, 0))
