"""The chain loop, and where its draws go."""
