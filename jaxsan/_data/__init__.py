"""Design matrices, dense and sparse, and how the user's arrays become them."""
