"""Who is calling, and how far that can be believed."""
