"""Godambe matrices and tests."""
