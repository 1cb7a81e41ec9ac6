"""Where p-values come from: a module for each null, behind ``base.Null``."""
