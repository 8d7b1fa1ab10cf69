"""Tables as their authors saved them: from a file's bytes to cells, and from cells to labels and numbers."""
