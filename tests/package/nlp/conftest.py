import pytest

from karush.nlp.registry import NAMES


@pytest.fixture(params=NAMES)
def method(request):
    return request.param
