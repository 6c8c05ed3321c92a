"""The numba kernels behind karush. Nothing here is public: any of it may change."""
