"""The SQP-IPM method: interior-point steps on the quadratic model of an NLP."""
