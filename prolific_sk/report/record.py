"""The fitted parts of an analysis, and the tables and settings that follow from them."""

import hashlib
import platform
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from prolific_sk.inference.prolific import PROLIFICTest
from prolific_sk.io.reading import TrialData
from prolific_sk.preprocessing import ActivityProfile
from prolific_sk.surfaces.estimator import FunctionalCrossoverModel
from prolific_sk.version import __version__


@dataclass(frozen=True)
class Record:
    """What the report, the text and the JSON are all made from."""

    test: PROLIFICTest
    model: FunctionalCrossoverModel | None
    profile: ActivityProfile | None
    accounting: pd.DataFrame
    notes: list[str]
    data: TrialData

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The result tables, by name."""
        test, tables = self.test, {}
        if self.model is not None:
            tested = {*self.model.arm_terms_.values(), *self.model.carryover_terms_.values()}
            names = [name for name in self.model.terms_ if name in tested]
            sizes = pd.DataFrame([self.model.effect_size(name) for name in names])
            tables["effect_sizes"] = sizes.rename_axis("term")
            for table, method in [
                ("stretches", self.model.significant_stretches),
                ("effects", self.model.effect),
            ]:
                parts: dict[str, Any] = {name: method(name).astype(float) for name in names}
                tables[table] = pd.concat(parts, names=["term", None]).droplevel(1)
        return tables | {
            "directions": test.summary(),
            "contrasts": test.contrasts_,
            "accounting": self.accounting,
            "diagnostics": test.diagnostics(),
            "influence": test.influence(),
        }

    def settings(self) -> dict[str, Any]:
        """All that is needed to repeat the analysis."""
        test = self.test
        parts: dict[str, Any] = {
            "fpca": test.fpca_,
            "model": test.model_,
            "surfaces": self.model,
            "profile": self.profile,
        }
        settings = {"test": type(test).__name__, **test.get_params(deep=False)}
        settings["random_state"] = test.seed_
        for name in ("n_jobs", "verbose", "fpca", "model"):
            del settings[name]
        for part, estimator in parts.items():
            own = {} if estimator is None else estimator.get_params()
            settings |= {f"{part}__{key}": value for key, value in own.items()}
        return settings | {f"reading__{key}": value for key, value in self.data.options.items()}

    def versions(self) -> dict[str, str]:
        """Of the software that the numbers depend on."""
        libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "pandas")}
        return {"prolific_sk": __version__, "python": platform.python_version()} | libraries

    def fingerprints(self) -> list[dict[str, str]]:
        """The name and SHA-256 of each input file."""
        found = []
        for path in filter(Path.exists, self.data.files):
            with path.open("rb") as file:
                found.append(
                    {"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
                )
        return found
