"""The null-space method, after Eldersveld."""
