"""Case files, as health agencies publish them."""

from kermack.tables.cases.reading import read_cases

__all__ = ["read_cases"]
