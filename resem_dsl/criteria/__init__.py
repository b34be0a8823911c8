"""Balance criteria. Each measures a draw, gives its acceptance region, and describes itself."""
