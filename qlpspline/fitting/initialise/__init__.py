"""Starting values, and the routes from them to a first solution of the ODE."""
