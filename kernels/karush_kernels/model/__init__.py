"""What every QP method shares: the data, its reduction, and the verdicts on it."""
