"""SQP-IPM, after Sachsenberg and Schittkowski."""
