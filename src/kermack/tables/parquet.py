"""Reads a Parquet file."""

from __future__ import annotations

from typing import Any

import numpy as np

from kermack.errors import DataError
from kermack.tables.grid import TEXT, check_size
from kermack.tables.table import Table


def read_parquet(data: bytes, name: str) -> Table:
    """The file's columns as text. Rows are numbered from 1, and a pandas index comes first."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        schema, count = file.schema_arrow, file.metadata.num_rows
        check_size(count * len(schema), name)
        if not count or not len(schema):
            raise DataError(f"{name}: the file has no rows of data. Export or download it again.")
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        order = sorted(range(len(schema)), key=lambda k: schema.names[k] not in index)
        cells, done = np.zeros((count, len(order)), TEXT), 0
        for batch in file.iter_batches():
            for position, k in enumerate(order):
                cells[done : done + len(batch), position] = column_text(batch.column(k))
            done += len(batch)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(
            f"{name}: cannot be read as Parquet ({error}). Export or download it again."
        ) from None
    names = [schema.names[k].strip() for k in order]
    header = tuple("" if title.startswith("__index_level_") else title for title in names)
    return Table(name, cells, np.arange(1, count + 1), header=header)


def column_text(column: Any) -> Any:
    """An Arrow array as a list of text cells."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_nested(column.type):
        return [str(cell) for cell in column.to_pylist()]
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        # A true number must not look like text with a thousands point.
        text = pc.replace_substring_regex(text, r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\10")
    return text.fill_null("").to_pylist()
