"""The Markov moves, each of which keeps the posterior."""
