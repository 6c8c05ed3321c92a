"""The `method` fixture has the methods that take constraints. Bounds alone suit every method."""

import pytest

from karush.nlp.registry import NAMES

WITH_CONSTRAINTS = [name for name in NAMES if name != "projected-lbfgs"]
every_method = pytest.mark.parametrize("method", NAMES)
