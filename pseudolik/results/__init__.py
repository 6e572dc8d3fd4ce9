"""The results object, its tables, plots and storage."""
