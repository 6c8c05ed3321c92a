"""The block-LU method, after Huynh."""
