"""The public calls on files and on arrays, and their results."""
