"""The reduced-Hessian SQP method's Hessian, and its work between two subproblems."""
