"""Record a release: ``python -m tests.released``, once it has its version number.

It writes ``VERSION.json.gz`` with the cases that no earlier release recorded, and measures the
sensitivity of any new kind of case. An existing record is never replaced.
"""

import gzip
import json
import sys
import warnings

from prolific_sk import __version__
from tests.released import CASES, FOLDER, recorded, sensitivity

warnings.simplefilter("ignore", UserWarning)
path = FOLDER / f"{__version__}.json.gz"
if path.exists():
    sys.exit(f"{path.name} exists, and a record is never remade. Raise the version first.")
earlier = recorded()
numbers = {name: case() for name, case in CASES.items() if name not in earlier}
if not numbers:
    sys.exit("Every case is recorded already. Add cases for what this release added.")
path.write_bytes(gzip.compress(json.dumps(numbers).encode(), mtime=0))
print(f"Recorded {len(numbers)} cases in {path.name}.")
sensitivity.measure_new_kinds()
