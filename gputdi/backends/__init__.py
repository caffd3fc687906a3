"""The kernels, three times over. They trust their arguments: the engine has checked them."""
