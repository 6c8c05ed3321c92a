"""Dense column-major blocks: vector registers, the BLAS bridge, products and panels."""
