"""The final estimates, their covariance, reference laws, and all tests of coefficients."""
