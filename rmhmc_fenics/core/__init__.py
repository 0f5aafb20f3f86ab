"""What every floor stands on: errors, checks, MPI helpers, layouts and random numbers."""
