"""What is kept of each draw, under which names, and the record that reports read."""
