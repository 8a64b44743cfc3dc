"""Pure estimators, their covariances and their statuses."""
