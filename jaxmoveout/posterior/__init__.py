"""The linearized posterior: covariance, resolution and the directions that the data miss."""
