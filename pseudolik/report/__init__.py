"""Summaries, cautions, tables and plots."""
