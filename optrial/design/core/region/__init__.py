"""Design regions too large to list: their points, and means and maxima over them."""
