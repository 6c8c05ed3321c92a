"""What Pyomo's two solver interfaces share."""

import re
from collections.abc import Mapping
from typing import Any

from karush._version import __version__
from karush.interfaces.ipopt_options import Options
from karush.interfaces.pyomo.translation import Translation, translate
from karush.model.result import Result


class Solving:
    """Solves models, and keeps the last one's derivatives for the next solve."""

    result: Result | None = None
    _translation: Translation | None = None

    def version(self) -> tuple[int, ...]:
        """karush's release, as a tuple of numbers.

        :meta private:
        """
        return tuple(map(int, re.findall(r"\d+", __version__)[:3]))

    def __getstate__(self) -> dict[str, Any]:
        """A copy translates the model anew, as CasADi's functions do not pickle."""
        return vars(self) | {"_translation": None}

    def _translate(self, model: Any) -> Translation:
        self._translation = translate(model, self._translation)
        return self._translation

    def _run(
        self, translation: Translation, given: Mapping[str, Any], logs: bool, limit: float | None
    ) -> Result:
        # Pyomo marks with OF_ the options that Ipopt takes only from a file.
        options = Options.of({str(name).removeprefix("OF_"): given[name] for name in given}, 4)
        settings = options.for_logging_solver()
        if not logs and "verbose" not in options.own:
            settings["verbose"] = False
        if limit is not None:
            settings["time_limit"] = limit
        translation.problem.follow(options)
        self.result = translation.problem.solve(**settings)
        return self.result
