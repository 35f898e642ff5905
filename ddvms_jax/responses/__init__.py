"""A solution as a function of the parameters, and the doubt about it. `studies` fits these."""
