"""The comparison of an NLP's derivatives with differences."""
