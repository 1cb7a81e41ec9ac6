"""``fetch_trial``, against a server on 127.0.0.1. The real addresses are never tried."""

import json

import numpy as np
import pytest

from prolific_sk import PROLIFICTest, SummaryTest, analyze, fetch_trial, read_trial
from prolific_sk._cli import main
from prolific_sk._datasets import PUBLIC_TRIALS
from prolific_sk._notes import with_code
from tests.trial_server import closed_port, real_files, serving, simulated_files

ARTERIAL = PUBLIC_TRIALS["arterial"].files[0]


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("PROLIFIC_DATA_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def server(home, tmp_path, monkeypatch):
    with serving(simulated_files(tmp_path, monkeypatch)) as server:
        monkeypatch.setenv("PROLIFIC_MIRROR", server.address)
        yield server


@pytest.fixture
def fetch_real(public_data, home):
    with serving(real_files(public_data)) as server:
        yield lambda name: fetch_trial(name, mirror=server.address)


def mean_difference(trial, *summary, **options):
    return SummaryTest(*summary, n_resamples=99, **options).fit(trial.curves, trial.design)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "window", "effect"),
    [
        ("arterial", None, -5),
        ("potassium", None, 8),
        ("attention_shifting", (120, 180), -6),
    ],
)
def test_each_trial_comes_with_its_control_and_its_credit(server, name, window, effect):
    trial = fetch_trial(name)
    estimates = mean_difference(trial, window=window).contrasts_["estimate"]
    assert estimates.iloc[-1] == pytest.approx(effect, abs=0.5)
    [credit] = with_code(trial.notes, "data-source")
    assert PUBLIC_TRIALS[name].licence in credit and PUBLIC_TRIALS[name].source in credit


def test_the_cache_serves_without_a_connection(server, home):
    first = fetch_trial("arterial")
    with closed_port() as nowhere:
        assert fetch_trial("arterial", mirror=nowhere).curves.equals(first.curves)
    assert server.requests == [f"/{ARTERIAL.address}"] and first.files == [home / ARTERIAL.name]


def test_the_arguments_come_before_the_environment(server, home, tmp_path):
    with serving(server.files) as other:
        fetch_trial("arterial", data_home=tmp_path / "other", mirror=f"{other.address}/")
    assert (tmp_path / "other" / ARTERIAL.name).exists() and len(other.requests) == 1
    assert not home.exists() and not server.requests


def test_a_changed_copy_is_downloaded_again(server, home):
    fetch_trial("arterial")
    (home / ARTERIAL.name).write_bytes(b"damaged")
    fetch_trial("arterial")
    assert (home / ARTERIAL.name).read_bytes() == server.files[ARTERIAL.address]


def test_a_wrong_download_is_refused_and_not_kept(server, home):
    server.files[ARTERIAL.address] = b"<html>Please log in</html>"
    with pytest.raises(ValueError, match="wrong SHA-256 checksum"):
        fetch_trial("arterial")
    assert not list(home.iterdir())


def test_the_error_when_offline_says_where_to_save_the_file(home):
    with closed_port() as nowhere, pytest.raises(ConnectionError, match="no connection") as error:
        fetch_trial("arterial", mirror=nowhere)
    assert f"{nowhere}/{ARTERIAL.address}" in str(error.value) and str(home) in str(error.value)


def test_a_mirror_without_the_file(home):
    with serving({}) as empty, pytest.raises(ConnectionError, match="status 404"):
        fetch_trial("arterial", mirror=empty.address)


def test_an_unknown_name_lists_the_trials():
    with pytest.raises(ValueError, match="'arterial', 'potassium', 'attention_shifting'"):
        fetch_trial("cats")


def test_the_demo_shows_the_credit(server, tmp_path, capsys):
    report = tmp_path / "report.html"
    assert main(["demo", "--trial", "potassium", "--report", str(report)]) == 0
    for output in (capsys.readouterr().out, report.read_text(encoding="utf-8")):
        assert "LMMstar" in output and "GPL-3" in output


def test_the_demo_fails_plainly_when_offline(home, tmp_path, capsys):
    assert main(["demo", "--trial", "arterial", "--report", str(tmp_path / "report.html")]) == 2
    assert "could not be downloaded" in capsys.readouterr().err


def test_the_demo_gives_json(trial_cache, tmp_path, capsys):
    assert (
        main(["demo", "--trial", "arterial", "--json", "--report", str(tmp_path / "r.html")]) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert result["reject"] and any("CrossCarry" in note for note in result["notes"])


def test_the_real_pressures_are_adjusted_for_their_baseline(fetch_real):
    trial = fetch_real("arterial")
    raw = read_trial(trial.files[0], columns={"value": "Pressure"}, control="A")
    expected, fetched = (
        analyze(data, test=PROLIFICTest(n_resamples=999), random_state=1, **options)
        for data, options in [(raw, {"baseline": (-30, -15)}), (trial, {})]
    )
    assert fetched.test.global_p_value_ == expected.test.global_p_value_ <= 0.01
    assert fetched.tables["effect_sizes"].equals(expected.tables["effect_sizes"])
    # The analysis of variance of the plain means of all ten times.
    plain = SummaryTest(lambda _, values: values.mean()).fit(raw.curves, raw.design)
    assert plain.estimate_["C"] == pytest.approx(-5.23, abs=0.005)


def test_the_real_aldosterone(fetch_real):
    test = mean_difference(fetch_real("potassium"), "area")
    assert np.round(np.array([test.estimate_, *test.interval_]) / 60).tolist() == [243, 164, 322]


def test_the_real_potentials(fetch_real):
    trial = fetch_real("attention_shifting")
    assert trial.curves.shape == (120, 819) and "period" not in trial.design
    peak = trial.curves.groupby(trial.design["treatment"]).mean().diff().iloc[1].min()
    assert peak == pytest.approx(-6.12, abs=0.005)
    assert PROLIFICTest(n_resamples=999, random_state=0).fit(trial.curves, trial.design).reject_
