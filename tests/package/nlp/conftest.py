import pytest

from tests.package.nlp.names import WITH_CONSTRAINTS


@pytest.fixture(params=WITH_CONSTRAINTS)
def method(request):
    return request.param
