"""What the estimators that leave the shock distribution open have in common."""
