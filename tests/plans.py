"""How a job would run, for the tests that ask."""

from dasksparse.store.estimates import estimate
from dasksparse.store.writer import as_dataset


def parts_of(obj):
    """The number of parts that a dry run of `save` reports. 1 stands for an ordinary graph."""
    return estimate(as_dataset(obj))["parts"]
