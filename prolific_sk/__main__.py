"""``python -m prolific_sk`` is ``prolific``."""

from prolific_sk._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
