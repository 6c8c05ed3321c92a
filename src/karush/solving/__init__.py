"""What the QP and the NLP solver share: the driver, the log, the options and the portfolio."""
