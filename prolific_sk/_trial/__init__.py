"""The one checked input. ``check_data`` turns curves and a design into ``CheckedData``."""
