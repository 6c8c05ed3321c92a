"""Each `setup` runs what it is about to time, so that no timing includes compilation."""
