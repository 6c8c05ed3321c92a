"""What every QP method shares: the data, its reduction, and its KKT matrix."""
