"""The statistics of an assignment. Nothing here knows which one was observed."""
