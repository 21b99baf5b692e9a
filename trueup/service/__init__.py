"""`trueup serve`: the feeds, with Prefect around them."""
