"""Record the cases: ``python -m tests.released FILE``, with the release first on the path."""

import gzip
import json
import sys
import warnings

from tests.released import CASES

warnings.simplefilter("ignore", UserWarning)
found = {name: case() for name, case in CASES.items()}
with open(sys.argv[1], "xb") as file:
    file.write(gzip.compress(json.dumps(found).encode(), mtime=0))
