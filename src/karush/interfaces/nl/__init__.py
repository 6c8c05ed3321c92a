"""Models in the terms of .nl files, for the command, AMPL and Pyomo. CasADi differentiates them."""
