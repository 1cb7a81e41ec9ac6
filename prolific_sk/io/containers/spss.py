"""SPSS's ``.sav`` files, through the optional pyreadstat."""

import tempfile
from pathlib import Path

from prolific_sk.io.containers.frames import damage_named, from_frame
from prolific_sk.io.options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source


def claims(head: bytes) -> bool:
    return head.startswith((b"$FL2", b"$FL3"))


def read(source: Source, options: ReadOptions) -> Sheet:
    """Values that the file declares missing are missing."""
    try:
        import pyreadstat
    except ImportError:
        raise ValueError(
            f"{source.name} is an SPSS file, which needs pyreadstat. Install it with "
            "pip install 'prolific_sk[spss]', or save the file as CSV."
        ) from None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "unpacked.sav")
        path.write_bytes(source.read())
        with damage_named(source.name, "an SPSS data set"):
            _, about = pyreadstat.read_sav(str(path), metadataonly=True, encoding=options.encoding)
        check_size((about.number_rows or 0) * (about.number_columns or 0), source.name)
        with damage_named(source.name, "an SPSS data set"):
            frame, about = pyreadstat.read_sav(str(path), encoding=options.encoding)
    labels = {name: frame[name].map(own) for name, own in about.variable_value_labels.items()}
    return from_frame(frame, source.name, options, labels)
