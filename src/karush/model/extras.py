"""Import a package that only an extra brings."""

from importlib import import_module
from typing import Any


def import_extra(module: str, extra: str, user: str = "this") -> Any:
    """The module, or an error with the command that installs it."""
    package = module.partition(".")[0]
    try:
        import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        advice = f'pip install {package}, or in a clone pip install ".[{extra}]"'
        raise ModuleNotFoundError(f"{user} needs {package}: {advice}", name=package) from None
    return import_module(module)
