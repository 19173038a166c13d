"""`torch_ca.solve`: a fit as a function of tensors, with gradients."""
