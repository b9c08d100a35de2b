"""Fits of format 1, which hold a formula and what it read, and so must be read as version 0.1 read them.

All that is known of that reading is in this package, and nothing outside `files` uses it.
"""

from gmrfkit.files.format1.expressions import Record
from gmrfkit.files.format1.migration import migrated

__all__ = ["Record", "migrated"]
