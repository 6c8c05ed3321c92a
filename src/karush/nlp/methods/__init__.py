"""The NLP methods. Each iterates, and none imports another."""
