"""Problems, results, and the checking of what users pass."""
