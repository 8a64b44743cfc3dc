"""Pure estimators and their covariances."""
