"""Terms, transforms, options and simulators: the parts from which the models are described."""
