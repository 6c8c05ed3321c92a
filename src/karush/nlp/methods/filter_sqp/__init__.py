"""Line-search SQP with a filter, after Rose."""
