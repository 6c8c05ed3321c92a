"""The primal-dual interior-point method, after Jacobse and Büskens."""
