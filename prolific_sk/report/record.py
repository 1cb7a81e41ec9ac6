"""The fitted parts of an analysis, and the settings that repeat it."""

import hashlib
import platform
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.endpoints.equivalence import CurveEquivalenceTest
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.io.reading import TrialData
from prolific_sk.report.names import Names
from prolific_sk.report.outcomes import Outcome, Surface
from prolific_sk.report.protocol import Protocol
from prolific_sk.surfaces.surface_model import FunctionalCrossoverModel
from prolific_sk.version import __version__

Primary: TypeAlias = SummaryTest | CurveEquivalenceTest


@dataclass(frozen=True)
class Record:
    """What the report, the text and the JSON are all made from.

    ``used`` marks the rows of ``data`` that were analysed; None stands for all.
    """

    test: PROLIFICTest
    model: FunctionalCrossoverModel | None
    profile: ActivityProfile | None
    accounting: pd.DataFrame
    notes: list[str]
    data: TrialData
    outcomes: tuple[Outcome, ...] = ()
    views: ActivityViews | None = None
    primary: Primary | None = None
    options: dict[str, Any] = field(default_factory=dict)
    used: Any = None
    plan: Protocol | None = None

    def __post_init__(self) -> None:
        if not self.outcomes:
            only = Outcome(None, None if self.model is None else Surface(self.model))
            object.__setattr__(self, "outcomes", (only,))

    @property
    def has_channels(self) -> bool:
        return self.outcomes[0].channel is not None

    @property
    def can_reject(self) -> bool:
        """Whether any assignment could have given a p-value at or below alpha."""
        return self.test.smallest_p_value_ <= self.test.alpha

    @cached_property
    def design(self) -> pd.DataFrame:
        """Of the curves that were analysed."""
        design = self.data.design
        if self.used is None or self.used.all():
            return design
        design = design[self.used]
        if isinstance(design["treatment"].dtype, pd.CategoricalDtype):
            design = design.assign(treatment=design["treatment"].cat.remove_unused_categories())
        return design

    @cached_property
    def trial(self) -> Trial:
        return check_design(self.design)

    @cached_property
    def names(self) -> Names:
        read = self.data.options
        chosen = {
            "treatment": read.get("columns", {}).get("treatment"),
            "outcome": read.get("channel"),
        }
        labels = {name: label for name, label in chosen.items() if label} | self.data.labels
        return Names(labels, dict(zip(self.trial.arms, self.trial.given_names)))

    def settings(self) -> dict[str, Any]:
        """All that is needed to repeat the analysis."""
        test = self.test
        fitted = next(iter(test.fpca_.values())) if isinstance(test.fpca_, dict) else test.fpca_
        surface = next(filter(None, (outcome.plain for outcome in self.outcomes)), None)
        parts: dict[str, Any] = {
            "fpca": fitted,
            "model": test.model_,
            "surfaces": surface and surface.model,
            "profile": self.profile,
            "primary": self.primary,
        }
        settings = {"test": type(test).__name__, **test.get_params(deep=False)}
        settings["random_state"] = test.seed_
        for part, estimator in parts.items():
            own = {} if estimator is None else estimator.get_params()
            settings |= {f"{part}__{key}": value for key, value in own.items()}
        if self.primary is not None:
            settings["primary"] = type(self.primary).__name__
        if self.views is not None:
            settings["views__threshold"] = self.views.threshold
        settings |= self.options
        settings |= {f"reading__{key}": value for key, value in self.data.options.items()}
        left_out = ("n_jobs", "verbose", "fpca", "model")
        return {
            key: value for key, value in settings.items() if key.split("__")[-1] not in left_out
        }

    def versions(self) -> dict[str, str]:
        """Of the software that the numbers depend on."""
        libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "pandas")}
        return {"prolific_sk": __version__, "python": platform.python_version()} | libraries

    def fingerprints(self) -> list[dict[str, str]]:
        """The name and SHA-256 of each input file."""
        found = []
        for path in filter(Path.is_file, self.data.files):
            with path.open("rb") as file:
                found.append(
                    {"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
                )
        return found
