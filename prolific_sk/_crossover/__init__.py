"""The ordinary crossover model, on which every estimate and interval rests."""
