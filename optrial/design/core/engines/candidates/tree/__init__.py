"""Branch and bound for exact designs, and the approximate designs that give its bounds."""
