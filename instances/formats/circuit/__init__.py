"""What the foreign formats share. A reader fills a `Circuit`, and `reduce` makes a network of it."""
