"""The permutation engine: drawing assignments, and ranking statistics over them."""
