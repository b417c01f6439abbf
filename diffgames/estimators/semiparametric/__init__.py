"""What the estimators that leave the shock law open have in common."""
