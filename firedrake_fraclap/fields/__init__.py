"""What the Matérn covariance is made of: the smoothing of white noise, the variance, and a check of the domain."""
