"""A file for each figure. `canvas` has their colours, axes and room for names."""
