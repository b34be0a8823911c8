"""From seeds to draws."""
