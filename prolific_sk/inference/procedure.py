"""Where pickles made by 0.1.0 look for ``Procedure``. The migration turns it into records."""

from prolific_sk.migration.tests import Procedure

__all__ = ["Procedure"]
