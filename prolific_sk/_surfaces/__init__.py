"""FunctionalCrossoverModel: the effect as a smooth surface over position and day."""
