"""The null-space active-set iteration (Eldersveld, chapter 3), one step a file."""
