"""Predictions for the training rows and for new ones, their intervals, and held-out measures."""
