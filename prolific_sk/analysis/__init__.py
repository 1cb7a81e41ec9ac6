"""``analyze``: every question about a trial in one call, and the record of the answers."""
