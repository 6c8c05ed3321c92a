"""CasADi catches Ctrl-C itself, and reports it as an evaluation that failed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Tells such an evaluation from one that has no value."""

    def __init__(self) -> None:
        self._raised: BaseException | None = None

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Note what the signal's handler raises, as an integrator's error does not tell."""
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            yield
            return

        def noting(*arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as raised:
                self._raised = raised
                raise

        try:
            signal.signal(signal.SIGINT, noting)
            yield
            self.pass_on("")
        finally:
            signal.signal(signal.SIGINT, handler)
            self._raised = None

    def pass_on(self, message: str) -> None:
        """Raise the interruption, if there was one. `message` is CasADi's."""
        if self._raised is not None:
            raise self._raised from None
        if "KeyboardInterrupt" in message:
            raise KeyboardInterrupt from None
