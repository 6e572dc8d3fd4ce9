"""Cross-validation, sample splitting and stability selection."""
