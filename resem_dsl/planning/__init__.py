"""Plans, simulation, power and the choice of thresholds."""
