"""What every study shares: its command line, seeds, checkpoints and tables."""

import argparse
import json
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs, parallel_config
from tqdm import tqdm

from prolific_sk._parallel import run_each
from prolific_sk._questions.estimates import EffectEstimates, estimate_effects
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._trial.checked import check_data

ROOT = Path(__file__).resolve().parent.parent
VALIDATION = ROOT / "docs" / "validation"
Row = dict[str, Any]
TrialFunction = Callable[[np.random.Generator], Row]

_QUICK_TRIALS = 2
_BATCH = 5


@dataclass(frozen=True)
class Study:
    """A trial's seed comes from its study, cell and number, so any schedule gives one result."""

    name: str
    folder: Path | None
    n_jobs: int = 1
    quick: bool = False
    write: bool = False

    def run(self, cell: str, trial: TrialFunction, n_trials: int) -> pd.DataFrame:
        """One row per trial. Finished trials are read from the checkpoint."""
        n_trials = min(n_trials, _QUICK_TRIALS) if self.quick else n_trials
        key = zlib.crc32(f"{self.name}/{cell}".encode())
        path = self.folder and self.folder / f"{re.sub(r'[^a-zA-Z0-9.]+', '-', cell)}-{key:x}.json"
        rows = json.loads(path.read_text()) if path and path.exists() else []
        step = 8 * _BATCH * effective_n_jobs(self.n_jobs)
        with tqdm(total=n_trials, initial=min(len(rows), n_trials), desc=cell) as bar:
            while len(rows) < n_trials:
                numbers = range(len(rows), min(len(rows) + step, n_trials))
                batches = [numbers[i : i + _BATCH] for i in range(0, len(numbers), _BATCH)]
                work = partial(_run_batch, trial, key)
                for batch in run_each(work, batches, n_jobs=self.n_jobs, prefer="processes"):
                    rows += batch
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.with_suffix(".part").write_text(json.dumps(rows))
                    path.with_suffix(".part").replace(path)
                bar.update(len(numbers))
        return pd.DataFrame(rows[:n_trials])

    def show(self, name: str, rows: list[Row]) -> None:
        """Print a Markdown table."""
        print(f"\n{name}\n\n{_markdown(rows)}")

    def report(self, name: str, rows: list[Row], keep: Callable[[Row], bool] = bool) -> None:
        """Show a table; with ``--write``, also put the rows to ``keep`` into the manual."""
        self.show(name, rows)
        if self.write:
            _replace_table(name, _markdown(list(filter(keep, rows))))

    def save_figure(self, name: str, figure: Any) -> None:
        if self.write:
            figure.savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=110)


def _markdown(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[str(row.get(column, "")) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _replace_table(name: str, table: str) -> None:
    marked = re.compile(rf"(?<=<!-- {re.escape(name)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in VALIDATION.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if old := marked.search(text):
            page.write_text(f"{text[: old.start()]}{table}\n{text[old.end() :]}", encoding="utf-8")
            return
    raise ValueError(f"No page in {VALIDATION} has the marks <!-- {name} --> and <!-- end -->.")


def _run_batch(trial: TrialFunction, key: int, numbers: range) -> list[dict[str, float]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        results = [trial(np.random.default_rng([key, number])) for number in numbers]
    return [{name: float(value) for name, value in result.items()} for result in results]


_cache: dict[tuple[Any, ...], Any] = {}


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a study's own script. Workers cannot import that, which ``functools.cache`` needs."""
    return partial(_from_cache, function)


def _from_cache(function: Callable[..., Any], *arguments: Any) -> Any:
    key = (function.__code__.co_filename, function.__name__, arguments)
    if key not in _cache:
        _cache[key] = function(*arguments)
    return _cache[key]


def rate(outcomes: Any) -> str:
    """A share, with its standard error."""
    share = np.mean(outcomes)
    return f"{share:.3f} ({np.sqrt(share * (1 - share) / len(outcomes)):.3f})"


@contextmanager
def open_study(name: str, description: str | None) -> Iterator[Study]:
    """Read the command line, and connect to a Dask cluster if one is named."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="two trials a cell, nothing saved")
    mode.add_argument("--write", action="store_true", help="update the tables and plots in docs/")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: all cores)")
    parser.add_argument("--scheduler", help="a Dask scheduler's address, to run on its cluster")
    parser.add_argument(
        "--runs",
        type=Path,
        default=ROOT / "benchmarks" / "runs",
        help="where finished trials are kept; empty it when the method changes",
    )
    args = parser.parse_args()
    with ExitStack() as stack:
        if args.scheduler:
            from distributed import Client

            stack.enter_context(Client(args.scheduler))
            stack.enter_context(parallel_config(backend="dask"))
        yield Study(
            name, None if args.quick else args.runs / name, args.jobs, args.quick, args.write
        )


def leading_estimates(curves, design, family="gaussian", **options) -> EffectEstimates:
    """What ``analyze`` prints in its table, without running its tests."""
    data = check_data(curves, design).observations()
    return estimate_effects(PeriodValues.of_whole_curves(data, family), **options)
