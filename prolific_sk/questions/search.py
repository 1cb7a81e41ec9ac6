"""How were the settings of the test of the whole curves chosen, and do they matter?"""

from dataclasses import dataclass

import pandas as pd
from sklearn.model_selection import GridSearchCV

from prolific_sk.formatting import counted, joined, p_digits
from prolific_sk.plotting.search_display import SearchDisplay
from prolific_sk.questions.setup import Setup
from prolific_sk.report.canvas import Canvas
from prolific_sk.report.section import Block, Line, Part, Section, Tables
from prolific_sk.report.text_tables import as_text
from prolific_sk.search import PermutationSearch


@dataclass(frozen=True)
class SearchSection(Section):
    """A search that saw the treatment."""

    search: PermutationSearch

    table_names = ("search",)

    def lines(self) -> list[Line]:
        p_values, alpha = self.search.results_["p_value"], self.search.alpha
        low, high = (p_digits(value, alpha) for value in (p_values.min(), p_values.max()))
        span = low if low == high else f"from {low} to {high}"
        tried = counted(len(p_values), "setting")
        return [Line("Search", f"the whole-curve p allows for {tried}; alone, they give {span}")]

    def parts(self) -> list[Part]:
        longest = max(len(", ".join(row)) for row in self.search.parameters_.to_numpy())
        left = min(0.4 + 0.075 * longest, 4.0)
        canvas = Canvas(height=1.1 + 0.2 * len(self.search.results_), top=0.5, left=left, right=1.5)
        SearchDisplay.from_estimator(self.search, ax=canvas.axes[0])
        table = self._table().set_index(list(self.search.parameters_))
        block = Block(
            aside="Report the p-value of the whole search, and not the smallest of these. The "
            "directions, the diagnostics and the test of carryover are those of the first setting.",
            table=as_text(table, self.search.alpha),
            pictures=[canvas.picture("Each setting's p-value, alone and adjusted for the others.")],
        )
        return [Part("The search over settings", [block])]

    def methods(self) -> str:
        return self.search.describe()

    def tables(self) -> Tables:
        return {"search": self._table().rename_axis("setting").rename(index=lambda row: row + 1)}

    def _table(self) -> pd.DataFrame:
        return self.search.parameters_.join(self.search.results_[["p_value", "adjusted_p_value"]])


@dataclass(frozen=True)
class StepsSection(Section):
    """A Pipeline's earlier steps as text, and the choice of a blind search among its settings."""

    steps: tuple[str, ...]
    chosen: dict[str, str]
    n_settings: int

    def lines(self) -> list[Line]:
        lines = []
        if self.steps:
            text = f"the whole curves were tested after {joined(self.steps)}, but not estimated so"
            lines.append(Line("Steps", text))
        if self.chosen:
            lines.append(Line("Search", f"{self._choice()}, chosen blind among {self.n_settings}"))
        return lines

    def methods(self) -> str:
        sentences = []
        if self.steps:
            sentences.append(f"For that test, the curves went through {joined(self.steps)}.")
        if self.chosen:
            sentences.append(
                f"Its setting, {self._choice()}, was chosen among {self.n_settings} by "
                "cross-validation, with a score that read no treatment label."
            )
        return " ".join(sentences)

    def values(self) -> dict[str, object]:
        return {"steps": list(self.steps), "best_params": self.chosen}

    def _choice(self) -> str:
        return joined(f"{name}={value}" for name, value in self.chosen.items())


def ask(setup: Setup) -> list[Section]:
    if (composite := setup.composite) is None:
        return []
    search, chosen, n_settings = composite.search, {}, 0
    if isinstance(search, GridSearchCV):
        chosen = {name: str(value) for name, value in search.best_params_.items()}
        n_settings = len(search.cv_results_["params"])
    steps = tuple(" ".join(repr(step).split()) for step in composite.earlier_steps())
    searched = [SearchSection(search)] if isinstance(search, PermutationSearch) else []
    return [*searched, *([StepsSection(steps, chosen, n_settings)] if steps or chosen else [])]
