"""The kernels of the NLP methods."""
