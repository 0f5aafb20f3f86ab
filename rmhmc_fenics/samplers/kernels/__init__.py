"""The Markov kernels: each takes a state to a state, and keeps the posterior."""
