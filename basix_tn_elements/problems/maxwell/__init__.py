"""Problems in H(curl)."""
