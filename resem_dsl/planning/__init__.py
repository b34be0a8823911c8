"""Power, sample size, thresholds, and designs side by side."""
