import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from prolific_sk import (
    AssumptionWarning,
    DataWarning,
    FunctionalCrossoverModel,
    MarginalFPCA,
    PROLIFICTest,
    make_crossover,
    make_design,
)
from tests.trials import named


def edit(design, row, column, value):
    changed = design.astype({column: object})
    changed.loc[row, column] = value
    return changed


BAD_DESIGNS = {
    "lengths disagree": lambda d: d[1:],
    "no column 'period'": lambda d: d.drop(columns="period"),
    "did you mean 'subject'": lambda d: d.rename(columns={"subject": "Subject"}),
    "did you mean 'carryover'": lambda d: d.rename(columns={"carryover": "carry_over"}),
    "did you mean 'day'": lambda d: d.rename(columns={"day": "days"}),
    "did you mean 'stratum'": lambda d: d.assign(strata=1),
    "'treatment' holds the arms 1, 2. Name the control": lambda d: d.assign(
        treatment=d["treatment"] + 1
    ),
    "'carryover' must be 0/1": lambda d: edit(d, 3, "carryover", "yes"),
    "changes within a period for subjects 1": lambda d: edit(
        d, 0, "treatment", 1 - d["treatment"][0]
    ),
    "'subject' is missing in rows 4": lambda d: edit(d, 4, "subject", None),
    "'day' is infinite in rows 2": lambda d: edit(d, 2, "day", np.inf),
    "'age' is missing in rows 7": lambda d: d.assign(age=d["subject"].where(d.index != 7)),
    "row 5 has 'n/a'": lambda d: edit(d.assign(age=d["subject"]), 5, "age", "n/a"),
    "'dose' is collinear with treatment": lambda d: d.assign(dose=5 * d["treatment"] + 1),
    "no treated curve": lambda d: d.assign(treatment=0, carryover=0),
    "single sequence.*ignore_order=True": lambda d: d.assign(
        treatment=d["period"] == 1, carryover=d["period"] == 2
    ),
    "each stratum has a single sequence": lambda d: d.assign(stratum=d["subject"]),
    "'stratum' changes within subjects": lambda d: d.assign(stratum=d["period"]),
    "differ from the rest of their sequence": lambda d: d.assign(sequence=1),
    "'when' holds dates": lambda d: d.assign(when=pd.Timestamp("2020-01-01")),
    "'note' would be a covariate with": lambda d: d.assign(note="n" + d.index.astype(str)),
    "must be a DataFrame": lambda d: d.to_numpy(),
    "Subjects 1 differ in 'carryover'": lambda d: d.assign(
        carryover=d["carryover"] * (d["subject"] > 1)
    ),
}


@pytest.mark.parametrize("message", BAD_DESIGNS)
def test_a_bad_design_is_named(trial, message):
    curves, design = trial
    with pytest.raises(ValueError, match=message):
        bad = BAD_DESIGNS[message](design)
        PROLIFICTest().fit(curves, named(bad) if isinstance(bad, pd.DataFrame) else bad)


def test_bad_curves_are_named(trial):
    curves, design = trial
    frame = pd.DataFrame(curves)
    for message, bad in {
        "indexes of the curves and the design disagree": frame[::-1],
        r"infinite value \(inf\) in row 3, column 2 \(subject 1\)": edit(frame, 3, 2, np.inf),
        "Column 2 of the curves is not numeric": edit(frame, 3, 2, "x"),
        "design's columns 'day'": frame.add_prefix("m").assign(day=1),
        "'total' are not grid points": frame.add_prefix("m").assign(total=1),
        "grid must increase": frame.iloc[:, ::-1],
        "constant|do not vary": np.ones_like(curves),
    }.items():
        with pytest.raises(ValueError, match=message):
            PROLIFICTest().fit(bad, design)


@pytest.mark.parametrize(
    "params",
    [
        {"null": "exact"},
        {"alpha": 5},
        {"n_resamples": 0},
        {"fpca__pve": 95},
        {"model__covariance": "ar1"},
        {"fpca__blind": False},
        {"model__n_knots": 2.5},
        {"fpca": "pca"},
        {"n_extra": -1},
    ],
)
def test_a_bad_setting_is_named(trial, params):
    with pytest.raises(ValueError, match=next(iter(params)).split("__")[-1]):
        PROLIFICTest().set_params(**params).fit(*trial)


UNTIDY = {
    "a subject with one curve": lambda d: (d["subject"] > 1) | (d.index == 0),
    "dropouts": lambda d: d["period"] <= 1 + d["subject"] % 4,
    "two distinct days": lambda d: d["day"].isin([0, 1]),
    "one day": lambda d: d["day"] == 0,
    "treatment seen on one day": lambda d: (d["treatment"] == 0) | (d["day"] == 0.5),
    "unequal groups": lambda d: (
        ~d["subject"].isin(d.query("period == 1 and treatment == 1")["subject"].unique()[:3])
    ),
    "no washouts": lambda d: d["period"].isin([1, 3]),
}


@pytest.mark.parametrize("make", [PROLIFICTest, PROLIFICTest.as_published])
@pytest.mark.parametrize("case", UNTIDY)
def test_untidy_trials_find_a_strong_effect_and_leave_the_input_alone(make, case):
    curves, design = make_crossover(20, 1.5, random_state=0, n_days=5, n_points=25)
    keep = UNTIDY[case](design)
    curves, design = curves[keep], design[keep].assign(stratum=lambda d: d["subject"] % 2)
    curves[:, 3] = 7.0
    curves.flags.writeable, before = False, design.copy()
    assert make(n_resamples=499, random_state=0).fit(curves, design).reject_
    assert FunctionalCrossoverModel().fit(curves, design).effect_size()["lower"] > 0
    assert_frame_equal(design, before)


def test_one_direction(trial):
    test = PROLIFICTest(MarginalFPCA(n_components=1), n_extra=0, random_state=0).fit(*trial)
    assert test.p_values_.tolist() == test.adjusted_p_values_.tolist() == [test.global_p_value_]


def test_an_unsettled_sequence_restricts_the_permutations(trial):
    curves, design = trial
    sequence = design.query("period == 1").groupby("subject")["treatment"].first()
    keep = (design["subject"] != 3) | design["period"].isin([2, 4])
    curves, design = curves[keep], design[keep].drop(columns="carryover")
    test = PROLIFICTest().fit(curves, design)
    assert test.exact_ and "permutation-restricted" in [note.code for note in test.notes_]
    assert (
        PROLIFICTest().fit(curves, design.assign(sequence=design["subject"].map(sequence))).exact_
    )


def test_a_sequence_never_seen_whole_is_redrawn_among_like_subjects():
    curves, design = make_crossover(
        9, sequences=["ABB", "BAA", "ABA"], allocation=[4, 4, 1], random_state=0, dropout=1e-9
    )
    keep = (design["sequence"] < 3) | (design["period"] < 3)
    test = PROLIFICTest().fit(curves[keep], design[keep])
    assert "same recorded periods" in test.notes_[0] and "all 70 possible" in test.conclusion()


def test_a_redundant_covariate_is_left_out_aloud(trial):
    curves, design = trial
    with pytest.warns(DataWarning, match="'site' are constant"):
        test = PROLIFICTest(random_state=0).fit(curves, named(design.assign(site=3)))
    assert_array_equal(test.p_values_, PROLIFICTest(random_state=0).fit(curves, design).p_values_)


def test_the_randomised_group_as_a_covariate_is_noticed(trial):
    curves, design = trial
    group = design.groupby("subject")["treatment"].transform("first")
    with pytest.warns(AssumptionWarning, match="'group' follows the randomised sequence"):
        PROLIFICTest().fit(curves, named(design.assign(group=group)))


@pytest.mark.parametrize(
    ("sequences", "stage_one"),
    [
        ("AB BA", False),
        ("A B", False),
        ("AAA BBB", False),
        ("-A -B", False),
        ("ABB BAA", True),
        ("ABAB BABA", True),
        ("AB BA AA BB", True),
        ("-AB -BA", True),
        ("A-B B-A", True),
    ],
)
def test_each_design_has_the_stages_it_can_support(sequences, stage_one):
    curves, design = make_crossover(
        24, 0.3, random_state=0, sequences=sequences.split(), n_days=4, n_points=16
    )
    test = PROLIFICTest(n_resamples=199, random_state=0).fit(curves, design)
    assert test.reject_
    assert np.isfinite(test.carryover_p_values_).all() == stage_one
    assert ("carryover was not tested" in test.conclusion().lower()) != stage_one
    assert ("carryover" in FunctionalCrossoverModel().fit(curves, design).terms_) == stage_one


@pytest.mark.parametrize("sequences", ["ABC BCA CAB CBA ACB BAC", "ABDC BCAD CDBA DACB", "A B C"])
@pytest.mark.parametrize("make", [PROLIFICTest, PROLIFICTest.as_published])
def test_several_arms(sequences, make):
    tests, sizes = [], []
    for effect in (0.0, 1.0):
        data = make_crossover(
            36, {"A": effect}, 1.0, 0, sequences=sequences.split(), n_days=4, n_points=16
        )
        tests.append(make(n_resamples=499, random_state=0).fit(*data))
        model = FunctionalCrossoverModel().fit(*data)
        sizes.append([model.effect_size(arm)["estimate"] for arm in "AC"])
    idle, working = (test.contrasts_ for test in tests)
    assert working.loc["A", "reject"] and sizes[1][0] > 2
    # The same noise with and without A's effect: the inert arm must hardly notice.
    assert working.loc["C", "p_value"] > idle.loc["C", "p_value"] / 3
    assert sizes[1][1] == pytest.approx(sizes[0][1], abs=0.01)
    by_control = make(compare="control", n_resamples=499, random_state=0).fit(*data)
    assert by_control.global_p_value_ == by_control.contrasts_["adjusted_p_value"].min()
    assert tests[1].global_p_value_ <= working["adjusted_p_value"].min()
    assert len(tests[1].summary()) == len(tests[1].summary("C")) == len(tests[1].p_values_)


@given(
    lost=st.sets(st.tuples(st.integers(3, 12), st.integers(1, 4)), max_size=15),
    seed=st.integers(0, 99),
)
def test_carryover_follows_the_planned_sequence_whatever_was_lost(lost, seed):
    table = pd.DataFrame(
        [(s, p) for s in range(1, 13) for p in range(1, 5) if (s, p) not in lost],
        columns=["id", "visit"],
    )
    table = table.sample(frac=1, random_state=seed).assign(group=lambda t: t["id"] % 2)
    table["arm"] = np.where(table["visit"] == 1 + 2 * table["group"], "drug", "placebo")
    design = make_design(
        table, subject="id", period="visit", treatment="arm", control="placebo", sequence="group"
    )
    assert design.index.equals(table.index)
    assert_array_equal(design["carryover"], table["visit"] == 2 + 2 * table["group"])


def test_make_design_orders_numbered_periods_and_refuses_to_guess():
    table = pd.DataFrame(
        {"subject": [1, 1, 2, 2], "period": ["V10", "V9"] * 2, "treatment": list("xyyx")}
    )
    assert make_design(table, control="x")["carryover"].tolist() == [1, 0, 0, 0]
    for message, changed, options in [
        ("Name the control arm", table, {}),
        ("control 'z' is not in", table, {"control": "z"}),
        ("no evident order", table.assign(period=["late", "early"] * 2), {"control": "x"}),
        (
            "exactly one column 'age'; it has 'subject'",
            table,
            {"control": "x", "covariates": ["age"]},
        ),
        ("'washout' .* active arm", table.replace("y", "washout"), {"control": "x"}),
        ("did you mean 'day'", table.assign(Day=1), {"control": "x"}),
    ]:
        with pytest.raises(ValueError, match=message):
            make_design(changed, **options)
