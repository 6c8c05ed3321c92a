"""The dense dual active-set method of Goldfarb and Idnani."""
