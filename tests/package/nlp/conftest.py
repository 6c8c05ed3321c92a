import pytest

from karush.nlp.methods import METHODS


@pytest.fixture(params=list(METHODS))
def method(request):
    return request.param
