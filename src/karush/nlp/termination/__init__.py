"""When an NLP method stops, and what it may then say: one test for all methods."""
