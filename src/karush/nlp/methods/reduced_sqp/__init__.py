"""Reduced-Hessian SQP, after Eldersveld's LSSQP, and the parts that only it uses."""
