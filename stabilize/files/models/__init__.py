"""Model files: from their text to models, and back."""
