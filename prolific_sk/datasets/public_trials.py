"""The public trials that ``fetch_trial`` knows: their files, credits and columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath


@dataclass(frozen=True)
class PublicFile:
    """``address`` is a repository, a commit and a path, so that the file cannot change."""

    address: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.address).name


@dataclass(frozen=True)
class PublicTrial:
    """``files`` are the curves, and then the design if it has a file of its own."""

    title: str
    description: str
    source: str
    licence: str
    files: tuple[PublicFile, ...]
    columns: Mapping[str, str]
    control: str
    labels: Mapping[str, str]
    baseline: tuple[float, float] | None = None


_CROSSCARRY = "cran/CrossCarry/3d3bf82e2ca642a4f261da10fd1b13e8b9bb1adb/data"
_LMMSTAR = "cran/LMMstar/e933cf14464cfb40272dad0a8d10b3b6fd7f5bca/data"
_PERMUCO = "cran/permuco/0de838a6fbe40dc61960ea8af93b368bd690b1d8/data"

PUBLIC_TRIALS = {
    "arterial": PublicTrial(
        title="Blood pressure after two doses of a drug",
        description="A is placebo, B is 20 mg and C is 40 mg. The two measurements before each "
        "dose are the baseline.",
        source="Jones and Kenward (2015), Design and Analysis of Cross-Over Trials, from the R "
        "package CrossCarry",
        licence="GPL-3",
        files=(
            PublicFile(
                f"{_CROSSCARRY}/Arterial.rda",
                "2c7be18d5b8af7ec2c0d2fb4167370e422f63dbed79a6c86c30ba86557ec05ce",
            ),
        ),
        columns={"value": "Pressure"},
        control="A",
        labels={"outcome": "blood pressure", "position": "minute"},
        baseline=(-30, -15),
    ),
    "potassium": PublicTrial(
        title="Aldosterone in a trial of a potassium supplement",
        description="The arms already differ at time 0, so it is analysed as part of the curve "
        "and not as a baseline.",
        source="Dreier and others (2020), doi:10.1093/ndt/gfaa114, from the R package LMMstar",
        licence="GPL-3",
        files=(
            PublicFile(
                f"{_LMMSTAR}/potassiumRepeatedL.rda",
                "6883949a32885dcb421b0cc0a5112091303dc6ea40419846b87e19570eef5eed",
            ),
        ),
        columns={"value": "aldo"},
        control="B",
        labels={"outcome": "aldosterone", "position": "time"},
    ),
    "attention_shifting": PublicTrial(
        title="Event-related potentials after a long and a short stimulus",
        description="The arms are the stimulus's visibility, 166ms and 16ms. Each subject has "
        "four curves in each arm, one for each emotion and direction. Their order is not recorded.",
        source="the attention shifting experiment, from the R package permuco by Frossard and "
        "Renaud",
        licence="GPL-2 or later",
        files=(
            PublicFile(
                f"{_PERMUCO}/attentionshifting_signal.rda",
                "a00a8cec77d29111186ec64dc4f03ba91c17065fc880b48191a3e80b9f3ec558",
            ),
            PublicFile(
                f"{_PERMUCO}/attentionshifting_design.rda",
                "5cc392bec0ca75daec4068f131f20f65b7ebae6516dd672fe0f2a98bb7184d62",
            ),
        ),
        columns={"subject": "id", "treatment": "visibility"},
        control="16ms",
        labels={"outcome": "potential at O1", "unit": "µV", "position": "time (ms)"},
    ),
}
