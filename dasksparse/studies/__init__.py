"""Monte Carlo experiments on ensembles."""
