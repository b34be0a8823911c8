"""Drawing and analysing many studies on a known population."""
