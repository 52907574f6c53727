"""What a result says, one topic to a file, as the blocks that the terminal and the page render."""
