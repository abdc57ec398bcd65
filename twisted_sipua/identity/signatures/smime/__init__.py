"""A registrar's S/MIME signature."""
