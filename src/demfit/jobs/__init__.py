"""What each command does, from its inputs to its files. Each job returns the lines to print."""
