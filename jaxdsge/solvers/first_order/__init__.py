"""The linear solution, from which every solver starts."""
