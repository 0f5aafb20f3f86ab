"""PDEs in time: schemes, sweeps forwards and backwards, and the history of the state."""
