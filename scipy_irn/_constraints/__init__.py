"""General constraints: the Lagrangian's merit function, its model, and the steps on them."""
