"""Writing one table as each statistics package does, with labels, missing codes and times."""

import struct

import numpy as np
import pandas as pd
import pyreadstat


def r_object(values, attributes=None):
    """R's serialisation (version 2) of a vector of numbers or text, or of a list of such bytes."""
    values = list(values)
    if all(isinstance(value, bytes) for value in values):
        kind, body = 19, b"".join(values)
    elif all(isinstance(value, str) for value in values):
        kind, body = 16, b"".join(map(_r_text, values))
    elif "factor" in (attributes or {}).get("class", ()):
        kind, body = 13, np.array(values, ">i4").tobytes()
    else:
        kind, body = 14, np.array(values, ">f8").tobytes()
    flags = kind | (0x200 if attributes else 0) | (0x100 if "class" in (attributes or ()) else 0)
    return (
        struct.pack(">ii", flags, len(values)) + body + (r_pairs(attributes) if attributes else b"")
    )


def r_pairs(named):
    pairs = [
        struct.pack(">ii", 0x402, 1) + _r_text(name) + (v if isinstance(v, bytes) else r_object(v))
        for name, v in named.items()
    ]
    return b"".join(pairs) + struct.pack(">i", 254)


def _r_text(text):
    return struct.pack(">ii", 0x8009, len(text.encode())) + text.encode()


def r_frame(table, attributes=None):
    """``attributes`` are by column."""
    columns = [r_object(table[name], (attributes or {}).get(name)) for name in table]
    rows = range(1, len(table) + 1)
    return r_object(columns, {"names": table.columns, "class": ["data.frame"], "row.names": rows})


def write_r(path, content, workspace=False):
    header = b"X\n" + struct.pack(">iii", 2, 0x40000, 0x20300)
    path.write_bytes((b"RDX2\n" if workspace else b"") + header + content)
    return path


def write_labelled(path, table, labels, missing=None):
    """``labels`` and ``missing`` codes are by column. Stata has its own missing values instead."""
    missing = missing or {}
    if path.suffix == ".sav":
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels, missing_ranges=missing)
    elif path.suffix == ".dta":
        letters = {name: dict(zip(codes, "abc")) for name, codes in missing.items()}
        table = table.assign(**{n: table[n].astype(object).replace(c) for n, c in letters.items()})
        labels = {
            name: {letters.get(name, {}).get(code, code): text for code, text in named.items()}
            for name, named in labels.items()
        }
        declared = {name: list(codes.values()) for name, codes in letters.items()}
        pyreadstat.write_dta(
            table, str(path), variable_value_labels=labels, missing_user_values=declared
        )
    else:
        attributes = {
            name: {"class": ["haven_labelled", "vctrs_vctr"]} for name in labels | missing
        }
        for name, named in labels.items():
            attributes[name]["labels"] = r_object(named, {"names": named.values()})
        for name, codes in missing.items():
            attributes[name]["na_values"] = codes
        write_r(path, r_frame(table, attributes))
    return path


def write_durations(path, table, column):
    """The column holds seconds, and is saved in the container's own type for a time."""
    times = pd.to_timedelta(table[column], unit="s")
    if path.suffix == ".sav":
        pyreadstat.write_sav(table, str(path), variable_format={column: "TIME11.2"})
    elif path.suffix == ".xpt":
        formats = {column: "TIME11.2"}
        pyreadstat.write_xport(table, str(path), file_format_version=5, variable_format=formats)
    elif path.suffix == ".dta":
        table = table.assign(**{column: 1000 * table[column]})
        pyreadstat.write_dta(table, str(path), variable_format={column: "%tcHH:MM"})
    elif path.suffix == ".rds":
        write_r(path, r_frame(table, {column: {"class": ["hms", "difftime"], "units": ["secs"]}}))
    elif path.suffix == ".parquet":
        table.assign(**{column: times}).to_parquet(path)
    elif path.suffix == ".csv":
        table.assign(**{column: times}).to_csv(path, index=False)
    else:
        import openpyxl

        book = openpyxl.Workbook()
        for row in [list(table), *table.assign(**{column: times}).to_numpy(object).tolist()]:
            book.active.append(
                [c.to_pytimedelta() if isinstance(c, pd.Timedelta) else c for c in row]
            )
        book.save(path)
    return path
