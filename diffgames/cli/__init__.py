"""The command line: arguments in, a report out."""

from diffgames.cli.app import main

__all__ = ["main"]
