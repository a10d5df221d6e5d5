"""The parts that every model is made of, and the one estimator that fits them."""
