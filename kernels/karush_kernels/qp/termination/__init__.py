"""The tests behind a QP's verdicts, which all methods share."""
