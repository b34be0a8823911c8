"""Balance criteria. Each knows how to measure a draw, its effect on the law, and its words."""
