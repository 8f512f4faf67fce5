"""The learned scheme against the hand-made ones."""
