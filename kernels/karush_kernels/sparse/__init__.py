"""Sparse symmetric matrices: ordering, analysis, LDL' and refinement."""
