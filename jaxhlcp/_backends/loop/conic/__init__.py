"""The default method for cones: the homogeneous model, and Newton steps on the projection."""
