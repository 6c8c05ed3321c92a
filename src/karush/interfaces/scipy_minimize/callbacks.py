"""scipy's three styles of callback."""

import inspect
from collections.abc import Callable
from typing import Any

from karush.model.result import Iterate


class Callback:
    """A solver's callback that calls the user's. `describe` makes an iterate's OptimizeResult."""

    def __init__(
        self, function: Any, trust_constr: bool, describe: Callable[[Iterate], Any]
    ) -> None:
        if not callable(function):
            raise ValueError(f"callback must be callable, not {function!r}")
        self._function, self._describe = function, describe
        self.stopped = False
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # Some built-in functions have none.
            self._wants_result, self._wants_state = False, trust_constr
        else:
            self._wants_result = list(signature.parameters) == ["intermediate_result"]
            self._wants_state = _takes(signature, 2) and (trust_constr or not _takes(signature, 1))
        self._heeds_answer = trust_constr or self._wants_state

    def __call__(self, iterate: Iterate) -> bool:
        try:
            if self._wants_result:
                answer = self._function(intermediate_result=self._describe(iterate))
            elif self._wants_state:
                answer = self._function(iterate.x.copy(), self._describe(iterate))
            else:
                answer = self._function(iterate.x.copy())
            self.stopped = self._heeds_answer and bool(answer)
        except StopIteration:
            self.stopped = True
        return self.stopped


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
