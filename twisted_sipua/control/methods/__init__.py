"""The methods, by subject. Each calls the Python API; its annotations and docstring are its schema."""
