import pytest

from karush.nlp.methods import NAMES


@pytest.fixture(params=NAMES)
def method(request):
    return request.param
