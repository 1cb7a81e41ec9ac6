"""What repeats an analysis: its plan, settings, software and input files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

from prolific_sk.report.plan_record import Protocol
from prolific_sk.report.section import Block, Line, Part, Section
from prolific_sk.report.text_tables import TextTable


@dataclass(frozen=True)
class RepeatSection(Section):
    plan: Protocol | None
    settings: Mapping[str, object]
    versions: Mapping[str, str]
    inputs: Sequence[Mapping[str, str]]

    def warnings(self) -> list[str]:
        overrides = () if self.plan is None else self.plan.overrides
        return [f"The command line overrode the plan: {override}." for override in overrides]

    def lines(self) -> list[Line]:
        plan = self.plan
        return [] if plan is None else [Line("Plan", f"{plan.file} (SHA-256 {plan.sha256})")]

    def parts(self) -> list[Part]:
        versions = "; ".join(f"{name} {number}" for name, number in self.versions.items())
        repeat = [
            Block(
                text=f"The seed was {self.settings['random_state']}. Versions: {versions}.",
                settings=[f"{name} = {value}" for name, value in self.settings.items()],
            )
        ]
        if self.inputs:
            rows = tuple((item["file"], item["sha256"]) for item in self.inputs)
            repeat.append(Block(table=TextTable(("Input", "SHA-256"), rows, n_labels=2)))
        plan = []
        if self.plan is not None:
            kept = "" if self.plan.overrides else "The command line overrode nothing in it."
            plan.append(Block(text=kept, verbatim=self.plan.text))
        return [Part("The plan", plan), Part("To repeat this analysis", repeat)]

    def values(self) -> dict[str, object]:
        return {
            "plan": self.plan and asdict(self.plan),
            "settings": dict(self.settings),
            "versions": dict(self.versions),
        }
