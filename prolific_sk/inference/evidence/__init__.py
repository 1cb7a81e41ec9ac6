"""What is computed for each re-drawn assignment. Nothing here knows which one was observed."""
