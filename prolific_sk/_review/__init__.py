"""The checks of the data, and the blind review that shows them."""
