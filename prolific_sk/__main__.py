"""``python -m prolific_sk`` is ``prolific``."""

from prolific_sk._cli import run

if __name__ == "__main__":
    raise SystemExit(run())
