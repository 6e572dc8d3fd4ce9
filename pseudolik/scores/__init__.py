"""A model's quadratic approximation, predictors' efficient scores, and their sums by subject."""
