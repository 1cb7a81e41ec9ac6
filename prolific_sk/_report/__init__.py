"""``analyze``: it asks every question, and gives each answer a section."""
