import pytest
from studies import stress


@pytest.fixture
def priced_as_large():
    with stress.priced_as_large():
        yield
