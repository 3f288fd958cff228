"""How ``basix-tn run --solver auto`` reaches the factorisations of an unchanged script."""
