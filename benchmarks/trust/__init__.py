"""Whether a status is true, by independent judges."""
