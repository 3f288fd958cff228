"""One reader a file format. Each returns all that the file holds, as `Contents`."""
