import pytest

from tests.contract import cases


@pytest.fixture(params=cases.NAMES)
def name(request):
    return request.param


@pytest.fixture
def layer(name):
    return cases.fitted(name)
