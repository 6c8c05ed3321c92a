"""The steps of the interior-point method."""
