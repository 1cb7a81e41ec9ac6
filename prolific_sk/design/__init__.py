"""The trial table: checking it, building it, and re-drawing its randomisation."""
