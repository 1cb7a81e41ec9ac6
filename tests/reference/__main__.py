import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.reference import (
    count_case,
    factorial_case,
    small_count_case,
    subgroup_case,
    surface_case,
    whitened_case,
)

here = Path(__file__).parent
with tempfile.TemporaryDirectory() as folder:
    for covariance in ("independent", "smooth", "nested"):
        np.savetxt(Path(folder, f"{covariance}.txt"), whitened_case(covariance)[1])
    curves, design = surface_case()
    np.savetxt(Path(folder, "curves.txt"), curves)
    design.to_csv(Path(folder, "design.csv"), index=False)
    for family in ("poisson", "binomial"):
        curves, design = count_case(family)
        np.savetxt(Path(folder, f"{family}.txt"), curves)
    design.to_csv(Path(folder, "count_design.csv"), index=False)
    curves, design = small_count_case()
    design.assign(total=curves.sum(axis=1), active=(curves > 0).sum(axis=1)).to_csv(
        Path(folder, "small_counts.csv"), index=False
    )
    for name, (values, design) in {"factorial": factorial_case(), "sites": subgroup_case()}.items():
        design.assign(y=values).to_csv(Path(folder, f"{name}.csv"), index=False)
    for name in sys.argv[1:] or ("nlme", "mgcv", "counts", "lm", "estimates", "glm", "contrasts"):
        subprocess.run(["Rscript", here / f"{name}.R", folder, here / f"{name}.csv"], check=True)
