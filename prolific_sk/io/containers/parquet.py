"""Parquet files, also as the parts of a folder that is partitioned by ``column=value``."""

import itertools
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from prolific_sk.io.containers.variables import Variable, damage_named, from_variables
from prolific_sk.io.read_options import ReadOptions, check_bytes, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def claims(head: bytes) -> bool:
    return head.startswith(b"PAR1")


def read(source: Source, options: ReadOptions) -> Sheet:
    import pyarrow.parquet

    content = pa.py_buffer(source.read())
    with damage_named(source.name, "Parquet"):
        file = pyarrow.parquet.ParquetFile(content)
        about, schema = file.metadata, file.schema_arrow
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
    check_size(about.num_rows * about.num_columns, source.name)
    check_bytes(sum(group.total_byte_size for group in groups), source.name)
    with damage_named(source.name, "Parquet"):
        texts = [f.name for f in schema if f.type in (pa.string(), pa.large_string())]
        table = pyarrow.parquet.ParquetFile(content, read_dictionary=texts).read(use_threads=False)
        table.validate(full=True)
        table = _with_index(table)
    for key, value in _partitions(source).items():
        if key not in table.column_names:
            table = table.append_column(key, pa.repeat(value, len(table)))
    variables = list(zip(table.schema.names, map(_variable, table.schema, table.columns)))
    return from_variables(variables, source.name, options)


def _variable(field: pa.Field, column: pa.ChunkedArray) -> Variable:
    """Another library's own type, such as a period of pandas, is stored as bare numbers."""
    kind = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    if kind and not pa.types.is_string(column.type):
        return Variable(column, unknown=f"its type {kind} is not known. Save it as numbers or text")
    if pa.types.is_dictionary(field.type) and field.type.ordered and column.num_chunks:
        return Variable(column, levels=column.unify_dictionaries().chunk(0).dictionary.to_pylist())
    return Variable(column)


def _partitions(source: Source) -> dict[str, str]:
    folders = itertools.takewhile(lambda folder: "=" in folder, source.place.parent.parts[::-1])
    chosen = [folder.split("=", 1) for folder in folders][::-1]
    return {unquote(key): unquote(value).replace(_NULL_PARTITION, "") for key, value in chosen}


def _with_index(table: pa.Table) -> pa.Table:
    """The index that pandas saved is a column if it has a name."""
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, str) and index.startswith("__index_level_"):
            table = table.drop_columns(index)
        elif isinstance(index, dict) and index.get("name"):
            numbers = index["start"] + index["step"] * np.arange(len(table))
            table = table.add_column(0, str(index["name"]), pa.array(numbers))
    return table
