"""``python -m basix_tn_elements`` is ``basix-tn``."""

from basix_tn_elements.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
