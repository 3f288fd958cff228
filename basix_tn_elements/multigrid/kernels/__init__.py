"""The compiled loops of the smoothers."""
