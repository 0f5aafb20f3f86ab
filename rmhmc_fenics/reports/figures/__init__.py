"""Pictures of fields and of runs. Matplotlib is loaded when the first is drawn."""
