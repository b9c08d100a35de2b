"""The command line."""

from gmrfkit.cli.commands import main

__all__ = ["main"]
