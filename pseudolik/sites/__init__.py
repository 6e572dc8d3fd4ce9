"""Pooling one effect over experiments, and shrinking each site towards the pooled model."""
