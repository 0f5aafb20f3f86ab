"""What is made of finished runs: summaries, plots and exports."""
