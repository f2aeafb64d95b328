"""What is built on `solve`: paths and covariances."""
