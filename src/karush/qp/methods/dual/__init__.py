"""The dense dual active-set method, after Goldfarb and Idnani."""
