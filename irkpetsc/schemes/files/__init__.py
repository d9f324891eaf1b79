"""Reading and writing tableau files."""
