"""What the active-set methods are made of: updates, pricing, ratio tests and working sets."""
