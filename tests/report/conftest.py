import pytest

import flexagg
from tests.support.small import small_combined, small_feeder


@pytest.fixture(scope="session")
def flex():
    return flexagg.aggregate(small_feeder(), 1.0)


@pytest.fixture(scope="session")
def result():
    return flexagg.coordinate(small_combined())
