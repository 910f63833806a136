"""Case files, as health agencies publish them.

`reading` runs the steps: `clock` and `weeks` find each row's time, `layouts` takes values from the
rows that `strata` keeps, `pivot` puts them in one row for each time, and `periods` takes
increments and sums.
"""

from kermack.tables.cases.reading import Cases, read_cases, understand
from kermack.tables.cases.writing import write_cases

__all__ = ["Cases", "read_cases", "understand", "write_cases"]
