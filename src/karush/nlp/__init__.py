"""The NLP solver, its methods, and the parts that they share."""
