"""What all stored results are made of: folders, documents and tables."""
