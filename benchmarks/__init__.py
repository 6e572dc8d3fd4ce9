"""Studies of accuracy and speed. Run them from the checkout with ``python -m``."""
