"""The elements as Basix and UFL objects: definition, registration, comparison and export."""
