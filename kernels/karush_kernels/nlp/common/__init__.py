"""The array work of the NLP methods."""
