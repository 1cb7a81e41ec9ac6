"""The questions of an analysis. Each module asks one, and holds the section with its answer."""
