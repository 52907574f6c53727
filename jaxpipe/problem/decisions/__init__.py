"""What a design may choose: the variables, and a file for each kind of decision."""
