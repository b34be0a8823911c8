"""The ways to split units. Each knows its counts, its checks and its words."""
