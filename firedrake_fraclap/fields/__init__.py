"""What the Matérn covariance is made of: white noise, its smoothing, and the variance."""
