"""Assignment to named arms, of any number and in any proportions."""
