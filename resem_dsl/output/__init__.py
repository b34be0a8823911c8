"""Records, plots and reports."""
