"""The central experiments of the papers that karush follows. docs/papers.md has the figures."""

import argparse


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add the subcommands `paper` and `hs`. Each sets `run`, a function of the arguments."""
