"""The PROLIFIC test for crossover trials whose outcome is a curve."""

import sys

import lazy_loader

from prolific_sk._stored import OldModules

# Names are imported on first use, so that `prolific --help` does not wait for scikit-learn.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sys.meta_path.append(OldModules())
