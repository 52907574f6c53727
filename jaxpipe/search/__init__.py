"""One module per method. They print nothing and open no file."""
