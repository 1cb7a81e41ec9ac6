"""The paper's model (1): surfaces over position and day, and their bands."""
