"""Tables of readings, from their cells to one long table, which is checked once."""
