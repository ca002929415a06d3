"""What a flowsheet refuses, and the words for it."""
